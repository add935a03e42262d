metaserver_sources += files(
  'acl.c', 'attributes.c', 'change.c', 'debts.c', 'ids.c', 'inode.c', 'intent.c', 'names.c', 'namespace.c', 'op.c',
  'participant.c', 'plan.c', 'reads.c', 'recovery.c', 'rename.c', 'retry.c', 'run.c', 'settler.c',
  'step.c', 'term.c', 'transact.c')
