handshake_schema = custom_target('handshake.pb-c',
  input: 'handshake.proto',
  output: ['@BASENAME@.pb-c.c', '@BASENAME@.pb-c.h'],
  command: [protoc, '--proto_path', meson.project_source_root() / 'libring',
    '--c_out', meson.project_build_root() / 'libring',
    meson.current_source_dir() / 'handshake.proto'])

net_sources = files('channel.c', 'cipher.c', 'dialer.c', 'express.c', 'handshake.c', 'intake.c',
  'keys.c', 'listener.c', 'net.c', 'sorter.c')

# For programs of our own, and never for a library.
daemon_sources = files('interpose.c')
