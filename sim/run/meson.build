run_sources = files('audit.c', 'replicas.c', 'run.c', 'slices.c', 'verdict.c')
