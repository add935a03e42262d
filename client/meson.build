client_sources = files('client.c', 'rights.c')
subdir('room')
subdir('file')
subdir('session')
subdir('live')
subdir('path')
subdir('fsck')
subdir('admin')
subdir('backup')
subdir('trees')
subdir('view')

# The logic, which does no I/O.
libclient = declare_dependency(
  link_with: static_library('client', client_sources, dependencies: libring),
  dependencies: libring)

subdir('io')
subdir('library')
