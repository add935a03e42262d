unit_sources = files('agreement.c', 'chaos.c', 'draft.c', 'group.c', 'identity.c', 'ring.c')
unit_needs = [libmetaserver, libsimenv]
