cli_sources += files('ask.c', 'backup.c', 'du.c', 'expire.c', 'quota.c', 'slices.c', 'snapshot.c',
  'tree.c', 'txn.c')
