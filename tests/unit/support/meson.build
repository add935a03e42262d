libsupport = declare_dependency(
  link_with: static_library('support', files('files.c', 'story.c'),
    dependencies: [criterion, libclient, libsim]),
  dependencies: libsim)
