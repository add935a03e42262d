base_sources = files('checksum.c', 'env.c', 'fiber.c', 'log.c', 'overlay.c')
subdir('config')
