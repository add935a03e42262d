metaserver_sources += files('bank.c', 'books.c', 'charges.c', 'quotas.c', 'room.c', 'round.c',
  'statfs.c', 'subtrees.c', 'usage.c')
