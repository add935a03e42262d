client_sources += files('changes.c', 'commit.c', 'edits.c', 'entries.c', 'forget.c', 'send.c',
  'shelf.c', 'snapshot.c', 'transaction.c', 'unsent.c', 'view.c', 'review.c')
