client_sources += files('attributes.c', 'file.c', 'fill.c', 'gather.c', 'listing.c', 'live.c', 'locks.c', 'names.c',
  'share.c')
