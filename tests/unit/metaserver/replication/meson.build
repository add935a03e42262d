unit_sources = files('damage.c', 'disks.c', 'failover.c', 'journal.c', 'rig.c', 'store.c',
  'storm.c')
unit_needs = [libmetaserver, libsimenv]
