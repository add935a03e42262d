client_sources += files('block.c', 'call.c', 'reader.c', 'writer.c')
