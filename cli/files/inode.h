/* inode.h: descriptors of files, and whether two of them lead to the same one. */
#pragma once
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

#include "client/io/descriptor.h"

/* A path that leads to the very inode of a descriptor, even an O_PATH one of a symbolic link. */
struct fd_path {
    char text[32];
};

struct fd_path fd_path(int fd);

/* Opens a name, never through a symbolic link at its end, and describes what it opened. What it
 * creates is for the owner alone. */
int inode_open(int at, const char *name, int flags, struct stat *out);

static inline bool inode_same(const struct stat *a, const struct stat *b)
{
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static inline bool time_same(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

/* The same inode, also if it is seen through two mounts of one cluster? */
bool inode_same_at(int a, int b);

/* Is `inner` the directory `outer`, or below it? */
bool directory_within(int inner, int outer);

/* The top of the mount that the path is on, to be freed; or NULL with errno set. */
char *mount_top_of(const char *path);

/* Appends the names, but for "." and "..", to an array that frees them. */
int directory_list(int fd, GPtrArray *names);

/* Lets the caller list and change a directory, if it is the caller's own. */
void directory_unlock(int fd, const struct stat *status);

/* ---- temporary.c ---- */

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

/* ---- attributes.c ---- */

struct original {
    int fd; /* may be O_PATH, as may the copy's */
    struct stat status;
    bool with_copies; /* its number of copies too, if both are on RFS */
};

/* Have the two the same attributes, leaving aside atime and what the caller could not set? */
bool attributes_equal(const struct original *original, int fd);

/*
 * Sets those that differ, and removes xattrs that the original lacks. An owner, a group or a
 * privileged xattr that the caller may not set is left out, and with the first two the set-id bit.
 * It does what it can, and returns the first error, with *doing for walk_fail(); but -EOPNOTSUPP,
 * from a filesystem without such xattrs, only if there is no other.
 */
int attributes_copy(const struct original *original, int fd, const char **doing);

/* Makes a directory a tree, for quotas and snapshots, if the original is one and the caller may. */
int attributes_copy_tree(int original, int fd);
