unit_sources = files('bad_requests.c', 'care.c', 'costs.c', 'extent_list.c', 'failures.c',
  'local.c', 'model.c', 'replacing.c', 'rig.c', 'room.c', 'sharing.c')
unit_needs = [libsim]
