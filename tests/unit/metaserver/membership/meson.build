unit_sources = files('agreement.c', 'chaos.c', 'group.c', 'identity.c', 'rules.c')
unit_needs = [libmetaserver, libsimenv]
