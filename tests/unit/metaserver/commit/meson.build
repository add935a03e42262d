unit_sources = files('absent_participant.c', 'across_partitions.c', 'costs.c')
unit_needs = libsupport
