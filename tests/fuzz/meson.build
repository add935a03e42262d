# NAME.c is a libFuzzer target, built as fuzz-NAME. corpus/NAME/, if there is one, has first inputs.
if not get_option('fuzzers')
  subdir_done()
endif

siege = declare_dependency(
  link_with: static_library('siege', 'support/invent.c', 'support/siege.c', dependencies: libsim),
  dependencies: libsim)

fuzzers = {
  'backup': [libclient],
  'call': [libclient],
  'chunk_requests': [siege],
  'cipher': [libhost],
  'conf': [libhost],
  'handshake': [libhost],
  'identity': [libclient],
  'intake': [libhost],
  'journal': [libmetaserver],
  'key_file': [libhost],
  'limited_requests': [siege],
  'map': [libmetaserver],
  'member_file': [libmetaserver],
  'meta_requests': [siege],
  'mount_table': [libclient],
  'path': [libclient],
  'rpc': [libclient],
  'scenario': [libsimulator],
  'segment': [libchunkserver],
  'server_requests': [siege],
  'tables': [libhost],
  'web_address': [libclient],
}
foreach name, needs : fuzzers
  executable('fuzz-' + name, name + '.c',
    dependencies: needs,
    c_args: '-Wno-missing-prototypes',
    link_args: '-fsanitize=fuzzer')
endforeach
