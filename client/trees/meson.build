client_sources += files('backup.c', 'control.c', 'inherit.c', 'restore.c', 'space.c', 'trees.c')
