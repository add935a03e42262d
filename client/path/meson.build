client_sources += files('fetch.c', 'resolve.c')
