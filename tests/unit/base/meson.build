unit_sources += files('fiber.c', 'keys.c', 'log.c', 'overlay.c', 'rpc.c')
unit_needs += libsimenv
