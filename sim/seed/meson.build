seed_sources = files('audit.c', 'disaster.c', 'fill.c', 'health.c', 'seed.c')
