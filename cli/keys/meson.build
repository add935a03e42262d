cli_sources += files(
  'keygen.c',
)
