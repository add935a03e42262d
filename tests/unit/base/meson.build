unit_sources += files('arena.c', 'busiest.c', 'fiber.c', 'keys.c', 'log.c', 'overlay.c', 'rpc.c')
unit_needs += libsimenv
