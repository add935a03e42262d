metaserver_sources += files('commit.c', 'content.c', 'edit.c', 'extents.c', 'loans.c', 'reserve.c',
  'restore.c', 'share.c', 'slices.c', 'undo.c', 'writers.c')
subdir('cells')
subdir('upkeep')
