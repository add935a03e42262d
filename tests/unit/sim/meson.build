unit_sources = files('world.c')
unit_needs = [libsimenv]
