metaserver_sources += files('commands.c', 'consensus.c', 'contacts.c', 'founding.c', 'leader.c',
  'member_file.c', 'membership.c', 'next_map.c', 'proposals.c', 'seats.c', 'voter.c')
metaserver_needs += dependency('raft')
