client_sources += files('attributes.c', 'cache.c', 'client.c', 'dirents.c', 'durable.c',
  'exchange.c', 'handles.c', 'life.c', 'listing.c', 'locks.c', 'names.c', 'peers.c', 'prefetch.c',
  'ranges.c', 'xattrs.c')
