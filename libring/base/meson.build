base_sources = files('arena.c', 'checksum.c', 'env.c', 'fiber.c', 'log.c', 'overlay.c')
subdir('config')
