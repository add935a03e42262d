metaserver_sources += files('access.c', 'parts.c', 'rules.c', 'squash.c')
