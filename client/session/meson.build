client_sources += files('attributes.c', 'cache.c', 'dirents.c', 'durable.c', 'exchange.c',
  'handles.c', 'life.c', 'lock_sets.c', 'peers.c', 'prefetch.c', 'ranges.c', 'session.c')
