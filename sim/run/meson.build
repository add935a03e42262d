run_sources = files('audit.c', 'run.c', 'slices.c')
