# tests/system/test_librfs.py also builds it against the installed library, and runs it.
executable('example-notes', 'notes.c', dependencies: librfs)

# tests/system/test_librfs_views.py runs these.
foreach name : ['transfer', 'trim', 'undelete']
  executable('example-' + name, name + '.c', dependencies: librfs)
endforeach
executable('example-sort', 'sort.c', dependencies: librfs)
