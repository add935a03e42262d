client_sources += files('changes.c', 'commit.c', 'edits.c', 'entries.c', 'forget.c', 'review.c',
  'send.c', 'share.c', 'shelf.c', 'snapshot.c', 'transaction.c', 'unsent.c', 'view.c')
