/* The verdict on health says that all is well only when it is. */
#include "client/admin/health.h"

#include <criterion/criterion.h>

#include "client/table.h"
#include "format/chunk.h"
#include "sim/cluster/verbs.h"

enum { FILES = 8 };

static const uint8_t zeros[50000];

static int await_verdict(struct client *client, void *argument)
{
    struct sim_node *node = argument;
    struct env *env = machine_env(node->machine);
    struct admin admin = {env, &node->config, client->rpc, client_router(client)};
    struct health health;
    int error = health_await(&admin, env_after(env, SECONDS(30)), NULL, NULL, &health);
    g_free(node->text);
    node->text = g_strdup(error || health_is_whole(&health) ? "" : health.problems->pdata[0]);
    health_clear(&health);
    return error;
}

/* The first problem that is left after a while, or "". */
static const char *verdict(struct sim_node *admin)
{
    cr_assert_eq(sim_call(admin, await_verdict, admin), 0);
    return admin->text;
}

static struct sim_node *add_admin(struct sim *sim)
{
    struct sim_node *admin = sim_add(sim, SIM_ADMIN);
    sim_restart(admin);
    return admin;
}

static void expect_size(struct sim_node *mount, const char *path, size_t size)
{
    g_autoptr(GBytes) content = NULL;
    cr_assert_eq(sim_read(mount, path, &content), 0, "%s", path);
    cr_assert_eq(g_bytes_get_size(content), size, "%s", path);
}

static void remove_files(struct sim_node *server, const char *with)
{
    g_autoptr(GPtrArray) paths = machine_files(server->machine);
    for (guint i = 0; i < paths->len; i++)
        if (strstr(paths->pdata[i], with))
            machine_remove_file(server->machine, paths->pdata[i]);
}

enum harm { WIPE, REMOVE_WHILE_DOWN, REMOVE_WHILE_RUNNING, HARMS };

static void do_harm(struct sim_node *server, enum harm harm)
{
    if (harm == WIPE)
        sim_wipe(server);
    if (harm == REMOVE_WHILE_DOWN)
        sim_stop(server);
    remove_files(server, "slices/");
    sim_start_if_down(server);
}

Test(health, a_copy_may_go_whenever_all_is_well)
{
    for (uint64_t seed = 1; seed <= HARMS; seed++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = seed});
        struct sim_node *admin = add_admin(sim);
        for (int round = 0; round < FILES; round++) {
            g_autofree char *path = g_strdup_printf("/%d", round);
            cr_assert_eq(sim_write(admin, path, span_of(zeros, sizeof zeros), O_SYNC), 0);
            cr_assert_str_empty(verdict(admin));
            for (size_t i = 1; i < 3; i++)
                do_harm(sim_chunkserver(sim, (round + i) % 3), (seed + round / 3) % HARMS);
            cr_assert_str_empty(verdict(admin));
        }
        struct sim_node *reader = sim_mount(sim);
        for (int round = 0; round < FILES; round++) {
            g_autofree char *path = g_strdup_printf("/%d", round);
            expect_size(reader, path, sizeof zeros);
        }
        sim_destroy(sim);
    }
}

Test(health, a_server_whose_disk_hangs_confirms_nothing)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct sim_node *admin = add_admin(sim), *server = sim_chunkserver(sim, 1);
    cr_assert_str_empty(verdict(admin));
    machine_set_disk_fault(server->machine, DISK_HUNG, NULL);
    cr_assert(g_str_has_prefix(verdict(admin), "chunk-2 "), "%s", admin->text);
    sim_destroy(sim);
}

Test(health, a_disk_that_was_replaced_long_ago_is_not_waited_for)
{
    struct config settings = config_defaults();
    settings.copies = 1;
    settings.sync_period_ns = SECONDS(5);
    struct sim *sim = sim_start(
        &(struct sim_config){.seed = 5, .chunkservers = 1, .disks = 2, .settings = &settings});
    sim->config.park_bytes = 0;
    struct sim_node *admin = add_admin(sim), *server = sim_chunkserver(sim, 0);
    sim_stop(server);
    remove_files(server, server->node.disks[0]);
    sim_restart(server);
    cr_assert_str_empty(verdict(admin));
    cr_assert_eq(sim_map(sim)->pb->chunkservers[0]->n_away_disks, 1);

    cr_assert_eq(sim_write(admin, "/cut", span_of(zeros, sizeof zeros), 0), 0);
    sim_crash(server);
    remove_files(server, "slices/");
    sim_restart(server);
    cr_assert_str_empty(verdict(admin));
    expect_size(sim_mount(sim), "/cut", 0);
    sim_destroy(sim);
}

static int ask_to_confirm(struct client *client, void *address)
{
    struct rpc *rpc = client->rpc;
    g_auto(rpc_reply) reply = {0};
    int error = rpc_call(rpc, rpc_dial(rpc, address, LANE_CONTROL),
                         &(struct rpc_request){&method_chunk_confirm}, SECONDS(1), &reply);
    return error ?: ((const Pb__ChunkConfirmation *)reply.body)->confirmed;
}

/* The verdict on health would take EOPNOTSUPP for an older version, and ask no further. */
Test(health, a_chunkserver_that_is_starting_says_that_its_copies_are_unconfirmed)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *server = sim_chunkserver(sim, 0), *admin = sim_add(sim, SIM_ADMIN);
    sim_restart(admin);
    machine_disk(server->machine)->call_ns = SECONDS(1);
    sim_restart(server);
    cr_assert_eq(sim_call(admin, ask_to_confirm, server->node.address), 0);
    sim_destroy(sim);
}
