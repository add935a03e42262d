executable('rfs-sim', files('main.c', 'paper.c', 'run.c', 'scenario.c'),
  dependencies: libsimulator, install: true)
