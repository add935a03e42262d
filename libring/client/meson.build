client_sources = files('router.c')
subdir('slice')
subdir('file')
subdir('session')
