# What an installation has beside the programs. debian/ only sorts it into packages.
python = find_program('python3')
bindir = get_option('prefix') / get_option('bindir')

# Each daemon has a plain unit, which finds its section by itself, and a template, which names it.
foreach kind : ['metaserver', 'chunkserver']
  foreach suffix, name : {'': '', '@': ' %i'}
    configure_file(input: 'daemon.service.in', output: 'rfs-' + kind + suffix + '.service',
      configuration: {'bindir': bindir, 'kind': kind, 'name': name},
      install_dir: 'lib/systemd/system')
  endforeach
endforeach
configure_file(input: 'mount.service.in', output: 'rfs-mount@.service',
  configuration: {'bindir': bindir}, install_dir: 'lib/systemd/system')
install_data('mounted.service', rename: 'rfs-mounted@.service', install_dir: 'lib/systemd/system')

install_data('rfs.sysusers', rename: 'rfs.conf', install_dir: 'lib/sysusers.d')
install_data('rfs.tmpfiles', rename: 'rfs.conf', install_dir: 'lib/tmpfiles.d')
install_data('completion.bash', rename: 'rfs',
  install_dir: get_option('datadir') / 'bash-completion/completions')

# The manual and all that it links to, laid out as in the repository, so that the links hold.
docdir = get_option('datadir') / 'doc/rfs'
install_data('../README.md', '../CHANGELOG.md', install_dir: docdir)
install_subdir('../docs', install_dir: docdir)
install_subdir('../examples', exclude_files: 'meson.build', install_dir: docdir)
install_data('../tests/bench/README.md', install_dir: docdir / 'tests/bench')

# As targets, so that meson knows the pages and `ninja uninstall` removes them.
custom_target('man-pages',
  output: ['man1', 'man5', 'man8'],
  command: [python, files('manual.py', '../docs/reference/configuration.md'),
    meson.project_version(), '@OUTDIR@',
    rfs_command, rfs_sim, rfs_fuse, rfs_metaserver, rfs_chunkserver],
  install: true,
  install_dir: [get_option('mandir'), get_option('mandir'), get_option('mandir')])
meson.add_install_script('finish-install', bindir)
