unit_sources = files('requests.c', 'rights.c', 'spread.c')
unit_needs = libsimulator
