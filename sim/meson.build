subdir('env')
subdir('cluster')
subdir('check')
subdir('run')
subdir('workload')
subdir('faults')
subdir('seed')
subdir('scenario')
subdir('paper')

# All of rfs-sim but its command line.
simulator_needs = [libsim, libhost, dependency('libcjson')]
libsimulator = declare_dependency(
  link_with: static_library('simulator',
    check_sources, run_sources, workload_sources, fault_sources, seed_sources, scenario_sources,
    paper_sources,
    dependencies: simulator_needs),
  dependencies: simulator_needs)

subdir('cli')
