metaserver_sources += files('balance.c', 'compact.c', 'copies.c', 'inventory.c', 'repair.c',
  'unpark.c', 'upkeep.c')
