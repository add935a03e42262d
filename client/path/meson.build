client_sources += files('ahead.c', 'fetch.c', 'resolve.c')
