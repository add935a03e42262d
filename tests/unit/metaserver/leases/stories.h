/* stories.h: a few more verbs for the simulated stories of this folder. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "tests/unit/support/mounts.h"

struct opened {
    struct sim_node *mount;
    const char *path;
    struct client_file *file;
    struct client_lock lock;
    bool wait;
};

static inline int do_open(struct client *client, void *argument)
{
    struct opened *opened = argument;
    return path_open(client, opened->path, O_RDWR | O_CREAT, &opened->file);
}

static inline int do_close(struct client *client, void *argument)
{
    return client_close(((struct opened *)argument)->file);
}

static inline struct opened open_file(struct sim_node *mount, const char *path)
{
    struct opened opened = {mount, path};
    cr_assert_eq(sim_call(mount, do_open, &opened), 0);
    return opened;
}
