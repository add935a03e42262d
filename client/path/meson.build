client_sources += files('access.c', 'directory.c', 'fetch.c', 'resolve.c', 'rights.c')
