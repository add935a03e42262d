unit_sources += files('story.c', 'costs.c', 'drafts.c', 'fsck.c', 'names.c', 'transactions.c')
unit_needs += libsim
