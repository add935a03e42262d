client_sources += files('sum.c')
