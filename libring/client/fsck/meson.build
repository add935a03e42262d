client_sources += files('copies.c', 'fsck.c', 'tree.c')
