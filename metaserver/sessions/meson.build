metaserver_sources += files('sessions.c', 'leases.c', 'orphans.c', 'locks.c', 'lock_queue.c',
  'lock_table.c', 'lock_grants.c', 'fences.c')
