client_sources += files('admin.c', 'health.c', 'health_data.c', 'health_meta.c', 'survey.c')
