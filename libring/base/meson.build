base_sources = files('arena.c', 'checksum.c', 'env.c', 'errors.c', 'fiber.c', 'log.c', 'overlay.c')
subdir('config')
