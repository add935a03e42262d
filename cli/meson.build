cli_sources = files('cli.c', 'main.c')
cli_needs = [libclient_io, dependency('libcjson')]

subdir('cluster')
subdir('files')
subdir('keys')
subdir('output')
subdir('trees')
subdir('watch')
subdir('web')

executable('rfs', cli_sources, dependencies: cli_needs, install: true)
