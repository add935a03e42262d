unit_sources += files('story.c', 'absent.c', 'costs.c', 'drafts.c', 'fsck.c', 'names.c', 'reverts.c',
  'transactions.c')
unit_needs += libsim
