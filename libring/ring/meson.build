ring_sources = files('map.c', 'ring.c')
