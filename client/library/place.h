/* place.h: the last name of a path, and what the kernel would check before changing it. */
#pragma once
#include "client/library/connection.h"

/* A call by path starts again if an inode that it found has gone before it is used. */
#define STALE_TRIES 8

struct place {
    struct client_directory directory;
    struct span name;       /* within the path; empty for the root */
    bool must_be_directory; /* a slash follows the name */
};

/* Gives the path of the directory, and the last name without the slashes after it. */
int path_split(const char *path, struct span *above, struct span *name);

/* Finds the directory, which the caller must be allowed to search. The name may be absent. */
int place_find(const struct caller *caller, const char *path, struct place *out);

/* Follows the whole path, to something that the caller may read. */
int place_find_readable(const struct caller *caller, const char *path, uint64_t *ino);

/* Is it neither the root, nor "." nor ".."? The calls below need such a place. */
bool place_is_entry(const struct place *place);

/* Does not follow a symbolic link. */
int place_stat(const struct caller *caller, const struct place *place, struct stat *out);

/* Makes an inode there, if the caller may. `mode` has the type. */
int place_make(const struct caller *caller, const struct place *place, uint32_t mode,
               struct stat *out);

/* May the caller add a name there? */
int place_may_add(const struct caller *caller, const struct place *place);

/* May the caller remove the name, which leads to `inode`? */
int place_may_remove(const struct caller *caller, const struct place *place,
                     const struct stat *inode);
