/*
 * temporary.h: a file under a hidden name beside its own, which it takes only once it is whole.
 *
 * A *resumable* temporary has a name that follows from the file's, so that a later run finds it, and a
 * lock keeps two runs from writing it at once. Any other has a name of its own.
 */
#pragma once
#include "cli/files/inode.h"

struct temporary {
    int at;
    char *name; /* NULL once it is in place */
    int fd;     /* or negative */
    struct stat status;
    bool resumable;
};

/* Removes the temporary too, unless it is in place, or resumable. */
void temporary_clear(struct temporary *temporary);
typedef struct temporary temporary_file;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(temporary_file, temporary_clear)

/* Only chooses the name, for a file that is to be `name` in the directory `at`. */
struct temporary temporary_plan(int at, const char *name, bool resumable);

/* Makes it a regular file, open to read and write. A resumable one may have bytes already. */
int temporary_open(struct temporary *temporary);

/* Has the filesystem take the bytes, and then renames it. */
int temporary_finish(struct temporary *temporary, const char *name);

bool is_temporary_name(const char *name);

/* The path of a hidden name in the directory of `path`, made from a number. */
char *hidden_sibling(const char *path, const char *prefix, uint64_t number);
