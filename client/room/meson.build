client_sources += files('grants.c')
