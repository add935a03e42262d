# tests/system/library/test_librfs.py also builds it against the installed library, and runs it.
executable('example-notes', 'notes.c', dependencies: librfs)

# The system tests run these.
foreach name : ['sort', 'transfer', 'trim', 'undelete']
  executable('example-' + name, name + '.c', dependencies: librfs)
endforeach
