cli_sources = files(
  'cli.c',
  'clients.c',
  'copies.c',
  'down.c',
  'fsck.c',
  'health.c',
  'keygen.c',
  'layout.c',
  'local.c',
  'locate.c',
  'main.c',
  'mount.c',
  'mounts.c',
  'node.c',
  'programs.c',
  'rebuild.c',
  'status.c',
  'status_json.c',
  'status_text.c',
  'scrub.c',
  'tune.c',
  'up.c',
)
cli_needs = [libhost, dependency('libcjson')]

executable('rfs', cli_sources, dependencies: cli_needs, install: true)
