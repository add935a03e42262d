subdir('base')
subdir('format')
subdir('ring')
subdir('rpc')
subdir('slice')

# The floors that do no I/O, which the simulator runs as they are.
libring_needs = [
  dependency('glib-2.0', include_type: 'system'),
  dependency('libprotobuf-c'),
  dependency('libxxhash'),
  dependency('libsodium'),
  dependency('libisal'),
  cc.find_library('m'),
]
libring = declare_dependency(
  link_with: static_library('ring',
    base_sources, format_sources, format_headers, ring_sources, rpc_sources, slice_sources,
    include_directories: includes, dependencies: libring_needs),
  sources: format_headers,
  include_directories: includes,
  dependencies: libring_needs)

subdir('host')
