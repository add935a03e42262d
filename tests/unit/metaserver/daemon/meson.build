unit_sources = files('reboots.c', 'rolling_restart.c')
unit_needs = libsim
