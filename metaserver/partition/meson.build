metaserver_sources += files('engine.c', 'ids.c', 'inode.c', 'op.c', 'patrol.c', 'retry.c', 'run.c', 'term.c')
