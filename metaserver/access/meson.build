metaserver_sources += files('access.c', 'rules.c', 'squash.c')
