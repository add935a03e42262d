executable('rfs-metaserver', 'main.c', daemon_sources,
  dependencies: [libmetaserver, libhost], install: true)
