metaserver_sources += files('journal.c', 'record.c', 'tail.c', 'store.c', 'store_open.c',
  'store_disk.c', 'replication.c', 'partners.c', 'partition.c', 'primary.c', 'successor.c', 'copier.c',
  'steward.c', 'proposer.c', 'eraser.c', 'inspect.c', 'damage.c', 'mender.c')
