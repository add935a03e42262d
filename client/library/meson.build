exports = files('librfs.map')
librfs_shared = shared_library('rfs',
  'connection.c', 'files.c', 'listing.c', 'mounted.c', 'names.c', 'place.c', 'queue.c',
  'backups.c', 'slices.c', 'trees.c', 'views.c',
  dependencies: libclient_io,
  # GLib's threads outlive a connection, so dlclose() must leave the code where it is.
  link_args: ['-Wl,--version-script=' + meson.current_source_dir() / 'librfs.map',
    '-Wl,-z,nodelete'],
  link_depends: exports,
  version: '1.0.0',
  install: true,
  install_tag: 'librfs')
install_headers('rfs.h')

# For programs in this tree, which include <rfs.h> as any other would.
librfs = declare_dependency(link_with: librfs_shared, include_directories: '.')

import('pkgconfig').generate(
  name: 'librfs',
  description: 'The client of the RFS distributed filesystem',
  libraries: ['-L${libdir}', '-lrfs'])
