unit_sources = files('base/arena.c', 'base/fiber.c', 'base/log.c', 'base/overlay.c',
  'format/extent_list.c', 'format/keys.c', 'ring/ring.c', 'rpc/busiest.c', 'rpc/rpc.c')
unit_needs = libsupport
