unit_sources = files('conf.c', 'express.c', 'files.c', 'handshake.c', 'links.c', 'rig.c',
  'store.c')
unit_needs = [libclient, libhost]
