rfs_chunkserver = executable('rfs-chunkserver', 'main.c', daemon_sources,
  dependencies: [libchunkserver, libhost], install: true)
