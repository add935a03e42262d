check_sources = files('heads.c', 'ledger.c', 'linear.c', 'model.c', 'serial.c', 'slices.c')
