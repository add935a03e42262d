subdir('env')
subdir('cluster')
subdir('check')
subdir('workload')
subdir('faults')
subdir('run')

libsimrun = declare_dependency(
  link_with: static_library('simrun', check_sources, workload_sources, fault_sources, run_sources,
    dependencies: libsim),
  dependencies: libsim)

subdir('cli')
