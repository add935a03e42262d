metaserver_sources += files('commands.c', 'consensus.c', 'draft.c', 'founding.c', 'leader.c',
  'membership.c', 'peers.c', 'proposals.c', 'record.c', 'voter.c', 'voters.c')
metaserver_needs += dependency('raft')
