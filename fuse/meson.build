# By floors, the lowest first.
fuse_sources = files(
  'proc/call.c', 'proc/identity.c', 'proc/mount_table.c', 'proc/process.c',
  'mount.c', 'request.c',
  'cache/kernel_cache.c', 'cache/mappings.c', 'cache/moves.c',
  'locks/locks.c', 'locks/lost_locks.c',
  'rights/caller.c', 'rights/groups.c', 'rights/privileges.c', 'rights/squash.c',
  'rights/submounts.c',
  'views/views.c',
  'intent/ahead.c', 'intent/creates.c', 'intent/judges.c',
  'control/describe.c', 'control/list.c', 'control/sharing.c', 'control/threads.c',
  'control/verbs.c',
  'unmount/barrier.c', 'unmount/sync.c', 'unmount/watchdog.c',
  'handlers/attributes.c', 'handlers/directories.c', 'handlers/files.c', 'handlers/locks.c',
  'handlers/names.c', 'handlers/operations.c', 'handlers/xattrs.c',
  'daemon/channel.c', 'daemon/main.c', 'daemon/options.c',
)

rfs_fuse = executable('rfs-fuse', fuse_sources, daemon_sources,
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
