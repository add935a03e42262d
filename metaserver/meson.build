metaserver_sources = []
metaserver_needs = [libring]
subdir('membership')
subdir('replication')
subdir('sessions')
subdir('namespace')
subdir('content')
subdir('trees')
subdir('cell')
subdir('fetch')
subdir('access')

# The logic, shared by the daemon, the simulator and the unit tests.
libmetaserver = declare_dependency(
  link_with: static_library('metaserver', metaserver_sources, files('metaserver.c'),
    dependencies: metaserver_needs),
  dependencies: metaserver_needs)

subdir('daemon')
