metaserver_sources += files('change.c', 'debts.c', 'intent.c', 'participant.c', 'plan.c',
  'recovery.c', 'settler.c')
