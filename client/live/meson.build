client_sources += files('attributes.c', 'file.c', 'fill.c', 'listing.c', 'live.c', 'locks.c', 'names.c',
  'share.c')
