subdir('env')
subdir('cluster')
