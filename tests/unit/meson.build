# The folders are those of the product, and support/ has what several of them share.
criterion = dependency('criterion', required: get_option('tests'))
if not criterion.found()
  subdir_done()
endif

subdir('support')

# Each of these sets unit_sources and unit_needs, and makes a program: test-host for libring/host.
foreach folder : ['libring', 'libring/host', 'libring/host/interpose', 'client', 'chunkserver',
    'metaserver/membership', 'metaserver/replication', 'metaserver/leases', 'metaserver/commit',
    'metaserver/data', 'metaserver/namespace', 'metaserver/trees', 'metaserver/fetch',
    'metaserver/daemon', 'sim']
  subdir(folder)
  name = folder.split('/')[-1]
  test(name,
    executable('test-' + name, unit_sources, dependencies: [criterion, libclient, unit_needs]),
    suite: 'unit', timeout: 600)
endforeach
