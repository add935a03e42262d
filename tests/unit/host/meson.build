unit_sources = files('rig.c', 'test_conf.c', 'test_files.c', 'test_handshake.c', 'test_links.c',
  'test_store.c')
unit_needs = [libhost]
