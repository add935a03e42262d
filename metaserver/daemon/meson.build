# With glibc's allocator a busy metaserver does a quarter less. The sanitizers bring their own.
allocator = get_option('b_sanitize') == 'none' ? dependency('jemalloc') : []

executable('rfs-metaserver', 'main.c', daemon_sources,
  dependencies: [libmetaserver, libhost, allocator], install: true)
