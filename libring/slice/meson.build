slice_sources = files('call.c', 'layout.c', 'local.c', 'places.c', 'probe.c', 'reader.c',
  'sum.c', 'writer.c')
