client_sources += files('access.c', 'resolve.c', 'rights.c', 'fetch.c')
client_sources += files('directory.c')
