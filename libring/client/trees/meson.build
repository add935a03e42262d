client_sources += files('backup.c', 'control.c', 'restore.c', 'space.c', 'trees.c')
