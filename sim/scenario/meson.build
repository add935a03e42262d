scenario_sources = files('load.c', 'plot.c', 'real.c', 'report.c', 'script.c', 'simulated.c')
