client_sources += files('access.c', 'resolve.c', 'fetch.c')
client_sources += files('directory.c')
