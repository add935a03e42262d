metaserver_sources += files('fetch.c', 'heat.c', 'layouts.c')
