/* files.h: blocking calls on files, which the env shares with the commands. */
#pragma once
#include <sys/types.h>

#include "base/env.h"

/* These block, and return 0 or a negative errno. */
int files_sync_folder(const char *path);
int files_make_folders(const char *path, mode_t mode); /* with those above it, and on disk */

/* Replaces a file, whole or not at all, and on disk. Errors are told as in setup.h. */
bool files_replace(const char *path, const char *text, mode_t mode, char **why);

/* machine.c: what this machine's network interfaces and mount table say. These calls block. */

/* Is the host of "host:port" an address of one of the interfaces, or a name for one? */
bool machine_has_address(const char *address);

/* Is the topmost mount on this resolved path one of RFS? It may be dead or hung. */
bool machine_has_mount(const char *path);

/* The same, and has its daemon gone? */
bool machine_has_dead_mount(const char *path);
