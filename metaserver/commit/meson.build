metaserver_sources += files('commit.c', 'coordinator.c', 'debts.c', 'forget.c', 'intent.c',
  'participant.c', 'recovery.c', 'resolve.c')
