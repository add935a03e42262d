run_sources = files('audit.c', 'brim.c', 'disaster.c', 'replicas.c', 'run.c', 'slices.c', 'verdict.c')
