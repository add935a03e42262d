unit_sources = files('cell.c', 'chain.c', 'copy.c', 'format.c', 'fsck.c', 'health.c', 'rig.c',
  'store.c', 'sum.c')
unit_needs = [libsim]
