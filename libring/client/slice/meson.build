client_sources += files('block.c', 'call.c', 'local.c', 'places.c', 'reader.c', 'sum.c',
  'writer.c')
