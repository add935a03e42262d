subdir('base')
subdir('wire')
subdir('meter')
subdir('ring')
subdir('client')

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
    base_sources, wire_sources, wire_headers, meter_sources, ring_sources, client_sources,
    include_directories: includes, dependencies: libring_needs),
  sources: wire_headers,
  include_directories: includes,
  dependencies: libring_needs)

subdir('host')
subdir('library')
