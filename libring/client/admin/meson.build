client_sources += files('admin.c', 'survey.c')
