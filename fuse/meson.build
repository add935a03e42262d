rfs_fuse = executable('rfs-fuse',
  'attributes.c', 'caller.c', 'channel.c', 'concat.c', 'control.c', 'covers.c', 'directories.c', 'disarm.c',
  'files.c', 'guard.c', 'identity.c', 'kernel_cache.c', 'latch.c', 'locations.c', 'locks.c',
  'lost_locks.c', 'main.c', 'mount_table.c', 'mappings.c', 'moves.c', 'names.c', 'operations.c', 'options.c',
  'passes.c', 'privileges.c', 'process.c', 'squash.c', 'synchrony.c', 'views.c', 'virtual.c',
  'xattrs.c', daemon_sources,
  c_args: '-DFUSE_USE_VERSION=35',
  dependencies: [libclient_io, dependency('fuse3', include_type: 'system')],
  install: true)

# mount(8) runs the same program under this name.
custom_target('mount.rfs',
  output: 'mount.rfs',
  command: ['ln', '-sf', 'rfs-fuse', '@OUTPUT@'],
  depends: rfs_fuse,
  build_by_default: true)
install_symlink('mount.rfs',
  pointing_to: '..' / get_option('bindir') / 'rfs-fuse',
  install_dir: get_option('sbindir'))
