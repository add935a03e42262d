client_sources += files('ahead.c', 'allocator.c', 'buffer.c', 'copies.c', 'files.c', 'flusher.c',
  'late.c', 'layout.c', 'node.c', 'replace.c', 'room.c', 'sum.c')
