client_sources += files('ahead.c', 'batch.c', 'file.c', 'late.c', 'layout.c', 'node.c', 'pump.c',
  'replace.c', 'room.c', 'share.c', 'supply.c')
