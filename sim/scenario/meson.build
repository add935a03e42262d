scenario_sources = files('crowd.c', 'load.c', 'plot.c', 'real.c', 'report.c', 'scale.c',
  'script.c', 'simulated.c')
