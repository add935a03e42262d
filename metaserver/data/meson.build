metaserver_sources += files('content.c', 'edit.c', 'extents.c', 'file_calls.c', 'fill.c', 'garbage.c',
  'history.c', 'loans.c', 'parked.c', 'parts.c', 'reserve.c', 'restore.c', 'settle.c', 'share.c',
  'slices.c', 'undo.c', 'unfinished.c', 'writers.c')
subdir('cells')
subdir('upkeep')
