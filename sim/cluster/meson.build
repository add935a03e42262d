cluster_needs = [libsimenv, libmetaserver, get_variable('libchunkserver', [])]
libsim = declare_dependency(
  link_with: static_library('sim', files('cluster.c', 'paths.c', 'verbs.c'),
    dependencies: cluster_needs),
  dependencies: cluster_needs)
