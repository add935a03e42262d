subdir('env')
