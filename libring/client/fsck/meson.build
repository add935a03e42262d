client_sources += files('content.c', 'copies.c', 'fsck.c', 'tree.c')
