run_sources = files('audit.c', 'disaster.c', 'replicas.c', 'run.c', 'slices.c', 'verdict.c')
