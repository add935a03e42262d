/* files.h: an open file. */
#pragma once

#include "client/library/connection.h"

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
