#include "cli/keys/key.h"

#include "client/admin/survey.h"
#include "format/trees.h"

#define ASK_TIMEOUT_NS SECONDS(1)
#define PATIENCE_NS SECONDS(5)
#define RETRY_NS MILLISECONDS(50)

int spread_catch_up(struct cli_cluster *cluster)
{
    struct survey survey;
    int error = survey_take(&cluster->admin, ASK_TIMEOUT_NS, &survey);
    survey_clear(&survey);
    if (error)
        cli_fail("cannot ask the metaservers: %s", error_text(error));
    return error;
}

/* Takes those that have the version out of `addresses`. */
static int ask(struct cli_cluster *cluster, GPtrArray *addresses, uint64_t version)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    for (guint i = 0; i < addresses->len; i++)
        inquiries_add(inquiries, addresses->pdata[i], &method_describe_member, NULL);
    int error = inquiries_make(&cluster->admin, inquiries, ASK_TIMEOUT_NS);
    for (guint i = addresses->len; i-- > 0;) {
        const Pb__Description *description =
            inquiries_find(inquiries, addresses->pdata[i], &method_describe_member)->reply.body;
        if (description && description->map_version >= version)
            g_ptr_array_remove_index(addresses, i);
    }
    return error;
}

/* A restore learns from the chunkservers' disks which keys have been revoked. */
static void await_rosters(struct cli_cluster *cluster, const Pb__Map *map)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            inquiries_add(inquiries, map->chunkservers[i]->address, &method_rosters, NULL);
    inquiries_make(&cluster->admin, inquiries, PATIENCE_NS);
}

void spread_await(struct cli_cluster *cluster)
{
    g_autoptr(cluster_map) map = map_ref(router_map(cluster->router));
    g_autoptr(GPtrArray) behind = g_ptr_array_new(), down = g_ptr_array_new();
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        g_ptr_array_add(map->pb->metaservers[i]->up ? behind : down,
                        map->pb->metaservers[i]->address);
    for (size_t i = 0; i < map->pb->n_chunkservers; i++)
        g_ptr_array_add(map->pb->chunkservers[i]->up ? behind : down,
                        map->pb->chunkservers[i]->address);

    uint64_t deadline_ns = env_after(cluster->env, PATIENCE_NS);
    while (ask(cluster, behind, map->pb->version) == 0 && behind->len &&
           env_now(cluster->env) < deadline_ns && fiber_sleep(cluster->env, RETRY_NS) == 0)
        ;
    await_rosters(cluster, map->pb);
    g_ptr_array_extend(behind, down, NULL, NULL);
    for (guint i = 0; i < behind->len; i++)
        cli_fail("the server at %s has not heard of this yet, and will when it is back in touch",
                 (char *)behind->pdata[i]);
}
