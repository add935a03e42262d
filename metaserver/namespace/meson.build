metaserver_sources += files('acl.c', 'amend.c', 'attributes.c', 'change.c', 'create.c', 'link.c',
  'mkdir.c', 'namespace.c', 'plan.c', 'reads.c', 'rename.c', 'steps.c', 'symlink.c',
  'transact.c', 'fill.c', 'unlink.c')
