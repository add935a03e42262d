unit_sources = files('absent_participant.c', 'across_partitions.c', 'costs.c', 'foundations.c',
  'handed.c', 'late_decision.c')
unit_needs = libsupport
