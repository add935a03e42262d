unit_sources = files('care.c', 'costs.c', 'extent_list.c', 'failures.c', 'model.c', 'rig.c',
  'sharing.c')
unit_needs = [libsim]
