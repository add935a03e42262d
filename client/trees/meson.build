client_sources += files('control.c', 'space.c', 'trees.c')
