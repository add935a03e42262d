metaserver_sources += files('commands.c', 'consensus.c', 'contacts.c', 'draft.c', 'founding.c',
  'leader.c', 'member_file.c', 'membership.c', 'proposals.c', 'voter.c', 'voters.c')
metaserver_needs += dependency('raft')
