# One program for each folder, which sets unit_sources and unit_needs.
criterion = dependency('criterion', required: get_option('tests'))
if not criterion.found()
  subdir_done()
endif

foreach area : ['base', 'host', 'membership', 'replication', 'namespace', 'leases', 'data',
    'chunkserver', 'fetch', 'sim']
  unit_sources = []
  unit_needs = [libclient]
  subdir(area)
  if unit_sources.length() > 0
    test(area, executable('test-' + area, unit_sources, dependencies: [criterion, unit_needs]),
      suite: 'unit', timeout: 600)
  endif
endforeach
