unit_sources = files('absent_client.c', 'leases.c', 'lock_grants.c', 'lock_queue.c', 'lock_table.c',
  'locks.c')
unit_needs = libsim
