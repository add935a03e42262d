workload_sources = files('appends.c', 'beacons.c', 'copies.c', 'counter.c', 'guarded.c', 'absences.c', 'fetches.c', 'keepsakes.c', 'names.c',
  'overwrites.c', 'quotas.c', 'replace.c', 'shares.c', 'snapshots.c', 'transfers.c', 'workload.c',
  'expiries.c', 'reverts.c', 'knots.c', 'moves.c', 'sprouts.c', 'syncs.c', 'unpacks.c')
