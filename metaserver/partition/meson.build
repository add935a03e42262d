metaserver_sources += files('engine.c', 'ids.c', 'inode.c', 'marks.c', 'op.c', 'records.c',
  'retry.c', 'run.c', 'tasks.c', 'term.c')
