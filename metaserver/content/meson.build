metaserver_sources += files('balance.c', 'chores.c', 'commit.c', 'compact.c', 'content.c',
  'extents.c', 'garbage.c', 'mend.c', 'patrol.c', 'repair.c', 'settle.c', 'slices.c', 'survey.c',
  'undo.c', 'writers.c')
