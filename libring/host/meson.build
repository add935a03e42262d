subdir('net')

libhost_needs = [
  libring,
  dependency('libzmq', include_type: 'system'),
  dependency('libczmq', include_type: 'system'),
  dependency('libgcrypt', include_type: 'system'),
  dependency('libsystemd'),
  dependency('threads'),
  cc.find_library('leveldb', has_headers: 'leveldb/c.h'),
]
libhost = declare_dependency(
  link_with: static_library('host', handshake_schema, net_sources,
    files('daemon.c', 'database.c', 'files.c', 'fstab.c', 'host.c', 'key_files.c',
      'loop/loop.c', 'loop/workers.c', 'machine.c', 'setup.c', 'spare.c', 'tables.c'),
    dependencies: libhost_needs),
  sources: handshake_schema[1],
  dependencies: libhost_needs)
