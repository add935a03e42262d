metaserver_sources += files('fetch.c', 'heat.c')
