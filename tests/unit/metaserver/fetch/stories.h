/* stories.h: verbs for the simulated stories of this folder. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "sim/cluster/verbs.h"

static const uint32_t staff[] = {7, 50};
static const struct client_credentials alice = {1000, 1000, staff, 2};

struct fetching {
    const struct client_credentials *who;
    const char *path;
    size_t limit;
    GBytes *content;
};

static inline int do_fetch(struct client *client, void *argument)
{
    struct fetching *fetching = argument;
    return client_fetch(client, fetching->who, span_of_text(fetching->path), fetching->limit,
                        &fetching->content);
}

/* The content, or "<ENOENT>" and the like. Valid until the mount's next such call. */
static inline const char *fetch_as(struct sim_node *mount, const struct client_credentials *who,
                                   const char *path, size_t limit)
{
    struct fetching fetching = {who, path, limit};
    int error = sim_call(mount, do_fetch, &fetching);
    g_autoptr(GBytes) content = fetching.content;
    struct span bytes = span_of_bytes(content);
    g_free(mount->text);
    return mount->text = error        ? g_strdup_printf("<%s>", sim_result_name(error))
                         : bytes.size ? g_strndup((const char *)bytes.data, bytes.size)
                                      : g_strdup("");
}

static inline const char *fetch(struct sim_node *mount, const char *path)
{
    return fetch_as(mount, &alice, path, SIZE_MAX);
}

static inline void put(struct sim_node *mount, const char *path, const char *text)
{
    for (const char *slash = path; (slash = strchr(slash + 1, '/'));) {
        g_autofree char *above = g_strndup(path, (size_t)(slash - path));
        int error = sim_mkdir(mount, above);
        cr_assert(!error || error == -EEXIST);
    }
    cr_assert_eq(sim_write(mount, path, span_of_text(text), 0), 0);
}

static inline int await_map(struct client *client, void *unused)
{
    return router_await_map(client_router(client), 1, NEVER);
}

/* A mount that has the map and its first renewals, and nothing cached. */
static inline struct sim_node *cold_mount(struct sim *sim)
{
    struct sim_node *mount = sim_mount(sim);
    cr_assert_eq(sim_call(mount, await_map, NULL), 0);
    sim_advance(sim, MILLISECONDS(300));
    return mount;
}
