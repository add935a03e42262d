check_sources = files('ledger.c', 'linear.c', 'model.c', 'serial.c')
