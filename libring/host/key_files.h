/* key_files.h: makes and loads the files of keys. Errors are told as in setup.h. */
#pragma once
#include "host/net/keys.h"

/* Makes `folder` with client.key, admin.key and server.key, and syncs them. Replaces none. */
bool keys_generate(const char *folder, char **why);

/* Loads the key of `role` from `folder`, or else derives it from a higher one that is there. */
bool keys_load(const char *folder, enum role role, struct keys *keys, char **why);

/* The same from one file. A named key does for the client key. */
bool keys_load_file(const char *path, enum role role, struct keys *keys, char **why);
