/* mounts.h: simulated mounts, for the tests that count what they send. */
#pragma once
#include <criterion/criterion.h>

#include "client/table.h"
#include "rpc/rpc.h"
#include "sim/cluster/verbs.h"

/* How many requests of the method it has sent. */
static inline uint64_t sent_by(const struct rpc *rpc, const struct rpc_method *method)
{
    g_autoptr(GArray) counters = rpc_counters(rpc);
    for (guint i = 0; i < counters->len; i++)
        if (g_array_index(counters, struct rpc_counter, i).method == method)
            return g_array_index(counters, struct rpc_counter, i).sent;
    return 0;
}

static inline uint64_t sent(struct sim_node *mount, const struct rpc_method *method)
{
    return sent_by(mount->client->rpc, method);
}

/* A mount that has its first renewals. */
static inline struct sim_node *settled_mount(struct sim *sim)
{
    struct sim_node *mount = sim_mount(sim);
    cr_assert_eq(sim_stat(mount, "/", NULL), 0);
    sim_advance(sim, SECONDS(1));
    return mount;
}
