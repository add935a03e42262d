unit_sources = files('lock_table.c', 'lock_queue.c', 'dirents.c', 'leases.c', 'prefetch.c',
  'locks.c', 'lock_grants.c', 'returning.c')
unit_needs = [libsim]
