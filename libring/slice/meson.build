slice_sources = files('call.c', 'local.c', 'places.c', 'probe.c', 'reader.c', 'sum.c', 'writer.c')
