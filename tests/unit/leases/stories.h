/* stories.h: a few more verbs for the simulated stories of this folder. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "rpc/rpc.h"
#include "sim/cluster/verbs.h"

/* How many requests of the method the mount has sent. */
static inline uint64_t sent(struct sim_node *mount, const struct rpc_method *method)
{
    g_autoptr(GArray) counters = rpc_counters(client_rpc(mount->client));
    for (guint i = 0; i < counters->len; i++)
        if (g_array_index(counters, struct rpc_counter, i).method == method)
            return g_array_index(counters, struct rpc_counter, i).sent;
    return 0;
}

/* A mount that has its first renewals. */
static inline struct sim_node *settled_mount(struct sim *sim)
{
    struct sim_node *mount = sim_mount(sim);
    cr_assert_eq(sim_stat(mount, "/", NULL), 0);
    sim_advance(sim, SECONDS(1));
    return mount;
}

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
