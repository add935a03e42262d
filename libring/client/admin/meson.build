client_sources += files('admin.c', 'health.c', 'survey.c')
