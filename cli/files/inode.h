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

/* Appends the names, but for "." and "..", to an array that frees them. */
int directory_list(int fd, GPtrArray *names);

/* Lets the caller list and change a directory, if it is the caller's own. */
void directory_unlock(int fd, const struct stat *status);
