base_sources += files('conf.c', 'defaults.c', 'settings.c', 'values.c')
