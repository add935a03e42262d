metaserver_sources += files('closure.c', 'expiry.c', 'freeze.c', 'join.c', 'load.c', 'prune.c',
  'reconcile.c', 'reconcile_inode.c', 'revert.c', 'schedules.c', 'snapshots.c', 'sweep.c',
  'totals.c', 'transfers.c', 'trees.c')
