ring_sources = files('map.c')
