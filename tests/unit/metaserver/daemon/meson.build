unit_sources = files('reboots.c', 'retry_records.c', 'rolling_restart.c')
unit_needs = libsupport
