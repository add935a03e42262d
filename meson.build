project('rfs', 'c',
  version: '0.1.0',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'werror=true', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DRFS_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow', '-Wvla', '-Wformat=2', '-Wstrict-prototypes', '-Wmissing-prototypes',
  # Handlers share signatures, and protobuf-c's initialisers leave fields out.
  '-Wno-unused-parameter', '-Wno-missing-field-initializers',
  language: 'c')

# Every include names its folder: "base/env.h" within libring, "metaserver/..." from the top.
includes = include_directories('.', 'libring')

subdir('libring')
subdir('client')
subdir('metaserver')
subdir('chunkserver')
subdir('fuse')
subdir('cli')
subdir('sim')
subdir('examples')
subdir('packaging')
subdir('tests')
