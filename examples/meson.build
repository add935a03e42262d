# tests/system/test_librfs.py also builds it against the installed library, and runs it.
executable('example-notes', 'notes.c', dependencies: librfs)
