executable('rfs-load', 'load.c', dependencies: librfs)
executable('rfs-delay', 'delay.c', dependencies: dependency('glib-2.0', include_type: 'system'))
