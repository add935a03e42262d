cli_sources = files('cli.c', 'main.c')
cli_needs = [libhost, dependency('libcjson')]

subdir('cluster')
subdir('files')
subdir('keys')
subdir('output')
subdir('watch')
subdir('web')

executable('rfs', cli_sources, dependencies: cli_needs, install: true)
