client_sources += files('accounts.c', 'content.c', 'copies.c', 'fsck.c', 'snapshots.c', 'tree.c')
