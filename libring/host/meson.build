handshake_schema = custom_target('handshake.pb-c',
  input: 'handshake.proto',
  output: ['@BASENAME@.pb-c.c', '@BASENAME@.pb-c.h'],
  command: [protoc, '--proto_path', meson.project_source_root() / 'libring',
    '--c_out', meson.project_build_root() / 'libring',
    meson.current_source_dir() / 'handshake.proto'])

libhost_needs = [
  libring,
  dependency('libzmq', include_type: 'system'),
  dependency('libczmq', include_type: 'system'),
  dependency('libsystemd'),
  dependency('threads'),
  cc.find_library('leveldb', has_headers: 'leveldb/c.h'),
]
libhost = declare_dependency(
  link_with: static_library('host', handshake_schema,
    files('backup_file.c', 'channel.c', 'control.c', 'daemon.c', 'database.c', 'dialer.c', 'files.c', 'fingerprint.c', 'fstab.c',
      'handshake.c', 'host.c',
      'intake.c', 'keys.c', 'listener.c', 'loop.c', 'machine.c', 'setup.c', 'spare.c', 'tables.c', 'workers.c'),
    dependencies: libhost_needs),
  sources: handshake_schema[1],
  dependencies: libhost_needs)

daemon_sources = files('own_pid.c', 'own_sockets.c')
