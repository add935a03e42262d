# NAME.c is a libFuzzer target, built as fuzz-NAME. corpus/NAME/, if there is one, has first inputs.
if not get_option('fuzzers')
  subdir_done()
endif

fuzzers = {
  'conf': [libring],
  'handshake': [libhost],
  'journal': [libmetaserver],
  'map': [libmetaserver],
  'member_file': [libmetaserver],
  'path': [libring],
  'rpc': [libring],
  'scenario': [libsimulator],
  'segment': [libchunkserver],
}
foreach name, needs : fuzzers
  executable('fuzz-' + name, name + '.c',
    dependencies: needs,
    c_args: '-Wno-missing-prototypes',
    link_args: '-fsanitize=fuzzer')
endforeach
