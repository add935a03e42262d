cli_sources += files(
  'clients.c',
  'exposition.c',
  'fsck.c',
  'paths.c',
  'rates.c',
  'rates_json.c',
  'sample.c',
  'scrub.c',
  'status.c',
  'status_json.c',
  'status_text.c',
  'top.c',
)
