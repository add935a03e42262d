unit_sources = files('rig.c', 'chain.c', 'copy.c', 'format.c', 'store.c')
unit_needs = [libchunkserver, libsimenv]
