executable('rfs-test-disk', 'support/disk/main.c', 'support/disk/node.c',
  c_args: '-DFUSE_USE_VERSION=35',
  include_directories: includes,
  dependencies: [
    dependency('glib-2.0', include_type: 'system'),
    dependency('fuse3', include_type: 'system'),
  ])

executable('rfs-test-librfs', 'support/librfs.c',
  dependencies: [librfs, dependency('glib-2.0', include_type: 'system')])
