cluster_needs = [libsimenv, libmetaserver, libchunkserver]
libsim = declare_dependency(
  link_with: static_library('sim', files('cluster.c', 'names.c', 'paths.c', 'verbs.c'),
    dependencies: cluster_needs),
  dependencies: cluster_needs)
