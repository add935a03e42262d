unit_sources = files('chain.c', 'copy.c', 'format.c', 'rig.c', 'store.c', 'sum.c')
unit_needs = libsim
