unit_sources = files('checkers.c', 'found.c', 'rare.c', 'rolling.c', 'run.c', 'scenario.c', 'world.c')
unit_needs = [libsimulator]

test('sim-bugs-apply', find_program('../../../sim/bugs/hunt'), args: '--apply-only', suite: 'unit')
