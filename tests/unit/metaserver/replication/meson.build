unit_sources = files('damage.c', 'disks.c', 'failover.c', 'journal.c', 'receipts.c', 'rig.c',
  'store.c', 'storm.c')
unit_needs = libsupport
