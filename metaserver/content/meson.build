metaserver_sources += files('balance.c', 'chores.c', 'commit.c', 'compact.c', 'content.c',
  'edit.c', 'extents.c', 'garbage.c', 'loans.c', 'restore.c', 'share.c',
  'mend.c', 'patrol.c', 'repair.c', 'reserve.c', 'settle.c', 'slices.c', 'survey.c',
  'undo.c', 'writers.c')
