client_sources += files('copies.c')
