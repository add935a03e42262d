metaserver_sources += files('bank.c', 'books.c', 'charges.c', 'closure.c', 'errands.c', 'expiry.c', 'history.c', 'join.c', 'load.c',
  'mirror.c', 'mirror_inode.c', 'revert.c', 'post.c', 'prune.c',
  'quotas.c', 'round.c', 'schedules.c', 'snapshots.c', 'stills.c', 'sweep.c', 'totals.c', 'trees.c', 'usage.c')
