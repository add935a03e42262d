client_sources += files('client.c', 'peers.c', 'cache.c', 'dirents.c', 'durable.c',
  'exchange.c', 'names.c',
  'listing.c', 'prefetch.c', 'attributes.c', 'xattrs.c', 'handles.c', 'locks.c', 'ranges.c',
  'life.c')
