base_sources += files('defaults.c')
