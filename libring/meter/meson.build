meter_sources = files('busiest.c', 'meter.c')
