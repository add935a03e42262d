paper_sources = files('availability.c', 'figure_3.c', 'figure_4.c', 'table_1.c')
