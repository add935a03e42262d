chunkserver_sources = files('chunkserver.c', 'copier.c', 'gate.c', 'heartbeat.c',
  'identity.c', 'reporter.c', 'roster.c',
  'scrubber.c', 'service.c', 'store/stamp.c', 'throttle.c', 'store/catalog.c', 'store/disk.c',
  'store/index.c', 'store/inspector.c',
  'store/keeper.c', 'store/reading.c', 'store/record.c', 'store/recovery.c',
  'store/segments.c', 'store/depot.c')

# The logic, shared by the daemon, the simulator and the unit tests.
libchunkserver = declare_dependency(
  link_with: static_library('chunkserver', chunkserver_sources, dependencies: libring),
  dependencies: libring)

subdir('daemon')
