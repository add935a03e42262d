run_sources = files('replicas.c', 'run.c')
