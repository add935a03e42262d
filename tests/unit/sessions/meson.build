unit_sources = files('lock_table.c', 'lock_queue.c', 'dirents.c')
unit_needs = [libmetaserver]
