# The logic, shared by the daemon, the simulator and the unit tests.
libmetaserver = declare_dependency(
  link_with: static_library('metaserver', metaserver_sources, 'metaserver.c',
    dependencies: metaserver_needs),
  dependencies: metaserver_needs)

# With glibc's allocator a busy metaserver does a quarter less. The sanitizers bring their own.
allocator = get_option('b_sanitize') == 'none' ? dependency('jemalloc') : []

rfs_metaserver = executable('rfs-metaserver', 'main.c', daemon_sources,
  dependencies: [libmetaserver, libhost, allocator], install: true)
