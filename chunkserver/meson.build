chunkserver_sources = files('chunkserver.c', 'copier.c', 'gate.c', 'heartbeat.c', 'identity.c',
  'key_list.c', 'reporter.c', 'scrubber.c', 'service.c', 'throttle.c',
  'store/checkpoint.c', 'store/disk.c', 'store/index.c', 'store/inspector.c', 'store/label.c',
  'store/reading.c', 'store/record.c', 'store/recovery.c', 'store/rows.c', 'store/segments.c',
  'store/store.c')

# The logic, shared by the daemon, the simulator and the unit tests.
libchunkserver = declare_dependency(
  link_with: static_library('chunkserver', chunkserver_sources, dependencies: libring),
  dependencies: libring)

subdir('daemon')
