unit_sources = files('bad_requests.c', 'cells.c', 'failures.c', 'loans.c', 'parked.c', 'room.c',
  'upkeep.c')
unit_needs = libsupport
