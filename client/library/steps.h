/* steps.h: what the calls of rfs.h share: calls by path, and open files. */
#pragma once
#include "client/library/connection.h"

/* Each step reads the fields that its function in rfs.h has as arguments. */
struct path_call {
    int (*step)(const struct caller *caller, const struct path_call *call);
    int (*on_mount)(int root, const struct path_call *call); /* for call_by_path() */
    const char *path, *to;
    unsigned flags;
    uint32_t mode;
    struct span data;
    void *out;
};

/* The call_step for a struct path_call. */
int64_t path_call_run(const struct caller *caller, void *call);

/* Runs it by whichever way `fs` is connected, and waits. */
int call_by_path(struct rfs *fs, struct path_call call);

int step_stat(const struct caller *caller, const struct path_call *call);
int step_mkdir(const struct caller *caller, const struct path_call *call);
int step_unlink(const struct caller *caller, const struct path_call *call);
int step_create(const struct caller *caller, const struct path_call *call);
/* The same, with a struct gatherer as `out`. */
int step_create_gathered(const struct caller *caller, const struct path_call *call);

int64_t step_close_file(const struct caller *caller, void *open); /* a struct client_file */

struct rfs_stat stat_for_caller(const struct stat *inode);

struct rfs_file {
    struct rfs *fs;
    struct client_file *open; /* or NULL if it is open on a mount, as `fd` */
    int fd;
    uint64_t ino;
    int flags;
    bool only_made; /* it is to stay empty, and so need not be opened */
    uint64_t plain_until_ns;
};

/* Takes set-id bits and capabilities from a file that is about to change, as the kernel would. */
int file_before_write(const struct caller *caller, struct rfs_file *file);
