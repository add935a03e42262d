executable('rfs-sim', files('main.c', 'run.c'), dependencies: libsimrun, install: true)
