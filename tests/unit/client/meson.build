unit_sources = files('admin/health.c', 'file/costs.c', 'file/local_reads.c', 'file/model.c',
  'file/racks.c', 'file/replacing.c', 'file/sharing.c', 'fsck/data.c', 'fsck/namespace.c',
  'session/dirents.c', 'session/prefetch.c', 'view/bulk.c')
unit_needs = libsupport
