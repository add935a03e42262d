executable('rfs-metaserver', 'main.c', dependencies: [libmetaserver, libhost], install: true)
