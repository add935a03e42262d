client_sources += files('changes.c', 'commit.c', 'edits.c', 'entries.c', 'review.c', 'shelf.c',
  'snapshot.c', 'transaction.c', 'view.c')
