metaserver_sources += files('commit.c', 'coordinator.c', 'debts.c', 'forget.c',
  'foundations.c', 'handed.c', 'intent.c', 'participant.c', 'recovery.c', 'resolve.c')
