# The client on a real machine.
libclient_io = declare_dependency(
  link_with: static_library('client-io', 'backup_file.c', 'control.c', 'fingerprint.c',
    dependencies: [libclient, libhost]),
  dependencies: [libclient, libhost])
