unit_sources = files('checkers.c', 'scenario.c', 'seed.c', 'world.c')
unit_needs = libsimulator

test('sim-bugs-apply', find_program('../../../sim/bugs/hunt'), args: '--apply-only', suite: 'unit')
