cli_sources += files('json.c', 'progress.c', 'table.c')
