client_sources += files('ahead.c', 'batch.c', 'file.c', 'layout.c', 'node.c', 'probe.c', 'pump.c',
  'replace.c', 'share.c', 'supply.c')
