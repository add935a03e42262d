fault_sources = files('ambush.c', 'ending.c', 'faults.c', 'members.c', 'network.c', 'process.c',
  'storage.c')
