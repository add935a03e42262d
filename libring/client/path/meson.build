client_sources += files('access.c', 'resolve.c', 'fetch.c')
