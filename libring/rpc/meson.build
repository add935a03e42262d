rpc_sources = files('busiest.c', 'meter.c', 'router.c', 'rpc.c')
