cli_sources += files(
  'down.c',
  'init.c',
  'layout.c',
  'local.c',
  'mount.c',
  'mounts.c',
  'node.c',
  'programs.c',
  'rebuild.c',
  'retire.c',
  'tune.c',
  'up.c',
)
