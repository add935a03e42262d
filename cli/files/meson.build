cli_sources += files(
  'copies.c',
  'locate.c',
)
