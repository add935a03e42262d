executable('rfs-chunkserver', 'main.c', dependencies: [libchunkserver, libhost], install: true)
