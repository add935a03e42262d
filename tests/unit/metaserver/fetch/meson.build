unit_sources = files('requests.c', 'rights.c', 'spread.c', 'walks.c')
unit_needs = libsimulator
