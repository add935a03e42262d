metaserver_sources += files('copier.c', 'damage.c', 'eraser.c', 'inspect.c', 'journal.c',
  'maintenance.c', 'partition.c', 'peers.c', 'primary.c', 'proposer.c', 'receipts.c', 'record.c',
  'refill.c', 'replication.c', 'review.c', 'store.c', 'store_disk.c', 'store_open.c', 'successor.c',
  'tail.c')
