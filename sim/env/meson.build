libsimenv = declare_dependency(
  link_with: static_library('simenv',
    files('content.c', 'disk.c', 'machine.c', 'network.c', 'tree.c', 'world.c'),
    dependencies: libring),
  dependencies: libring)
