# Each area has a schema, NAME.proto, and its table of methods, NAME.h and NAME.c.
schemas = ['envelope', 'map', 'inode', 'namespace', 'membership', 'replication', 'session',
  'content', 'chunk', 'fetch', 'trees', 'room', 'activity', 'bulk']
format_sources = files('acl.c', 'block.c', 'message.c', 'method.c', 'keys.c', 'namespace.c', 'membership.c', 'replication.c',
  'session.c', 'content.c', 'chunk.c', 'fetch.c', 'trees.c', 'room.c', 'activity.c', 'bulk.c', 'xattrs.c')
format_headers = []

protoc = find_program('protoc-c')
schema_files = []
foreach schema : schemas
  schema_files += files(schema + '.proto')
endforeach
foreach schema : schemas
  generated = custom_target(schema + '.pb-c',
    input: schema + '.proto',
    output: ['@BASENAME@.pb-c.c', '@BASENAME@.pb-c.h'],
    depend_files: schema_files,
    command: [protoc, '--proto_path', meson.project_source_root() / 'libring',
      '--c_out', meson.project_build_root() / 'libring',
      meson.current_source_dir() / schema + '.proto'])
  format_sources += generated[0]
  format_headers += generated[1]
endforeach
