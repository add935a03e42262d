# A program of its own, since these replace its C library's calls.
unit_sources = files('polls.c') + daemon_sources
unit_needs = libhost
