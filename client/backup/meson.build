client_sources += files('backup.c', 'inherit.c', 'restore.c')
