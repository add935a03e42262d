client_sources += files('attributes.c', 'cache.c', 'dirents.c', 'durable.c', 'exchange.c',
  'handles.c', 'lock_sets.c', 'prefetch.c', 'ranges.c', 'recovery.c', 'servers.c', 'session.c')
