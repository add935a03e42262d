metaserver_sources = []
metaserver_needs = [libclient]
subdir('membership')
subdir('replication')
subdir('partition')
subdir('leases')
subdir('commit')
subdir('room')
subdir('data')
subdir('namespace')
subdir('trees')
subdir('fetch')
subdir('access')
subdir('daemon')
