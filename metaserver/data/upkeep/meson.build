metaserver_sources += files('balance.c', 'chores.c', 'compact.c', 'garbage.c', 'mend.c', 'repair.c',
  'settle.c', 'survey.c')
