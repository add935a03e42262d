unit_sources = files('reverts.c')
unit_needs = libsupport
