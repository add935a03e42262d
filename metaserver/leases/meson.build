metaserver_sources += files('fences.c', 'leases.c', 'lock_grants.c', 'lock_queue.c', 'lock_table.c',
  'locks.c', 'orphans.c', 'sessions.c')
