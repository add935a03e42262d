unit_sources = files('drafts.c', 'names.c')
unit_needs = libsupport
