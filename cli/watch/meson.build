cli_sources += files(
  'clients.c',
  'fsck.c',
  'health.c',
  'scrub.c',
  'status.c',
  'status_json.c',
  'status_text.c',
)
