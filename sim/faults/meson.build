fault_sources = files('faults.c', 'members.c', 'network.c', 'process.c', 'storage.c')
