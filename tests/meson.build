subdir('unit')
subdir('fuzz')
subdir('system')
subdir('bench')
