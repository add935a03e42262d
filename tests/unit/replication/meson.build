unit_sources = files('journal.c', 'store.c', 'rig.c', 'failover.c', 'disks.c', 'damage.c',
  'storm.c')
unit_needs = [libmetaserver, libsimenv]
