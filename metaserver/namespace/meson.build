metaserver_sources += files('acl.c', 'attributes.c', 'names.c', 'namespace.c', 'reads.c',
  'rename.c', 'step.c', 'transact.c')
