client_sources += files('changes.c', 'commit.c', 'edits.c', 'entries.c', 'snapshot.c',
  'snapshot_directory.c', 'transaction.c', 'view.c')
