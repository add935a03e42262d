metaserver_sources += files('ids.c', 'op.c', 'patrol.c', 'retry.c', 'run.c', 'term.c')
