cli_sources += files(
  'key.c',
  'keygen.c',
  'spread.c',
  'subtree.c',
)
