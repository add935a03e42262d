rfs_sim = executable('rfs-sim', files('main.c', 'paper.c', 'run.c', 'scenario.c', 'spread.c'),
  dependencies: libsimulator, install: true)
