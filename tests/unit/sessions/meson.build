unit_sources = files('lock_table.c', 'lock_queue.c', 'dirents.c', 'leases.c', 'prefetch.c',
  'locks.c', 'returning.c')
unit_needs = [libsim]
