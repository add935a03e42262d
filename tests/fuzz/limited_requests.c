/* Requests under a key with limits, which must neither read nor change what it is kept from. */
#include "client/admin/admin.h"
#include "client/session/session.h"
#include "client/table.h"
#include "tests/fuzz/support/siege.h"

#define KEY_ID 2

static uint64_t link_key(struct env *env, link_id link)
{
    return KEY_ID;
}

static int add_key(struct client *client, void *key)
{
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_ADD_KEY;
    command.add_key = key;
    g_autofree char *why = NULL;
    struct router *router = client_router(client);
    struct admin admin = {client->env, router_config(router), client->rpc, router};
    return admin_change_map(&admin, &command, NEVER, &why);
}

static int hide_secret(struct client *client, void *argument)
{
    struct stat secret;
    struct client_attr attr;
    return path_stat(client, "/out/secret", &secret)
               ?: client_setattr(client, secret.st_ino,
                                 &(struct client_setattr){.set_mode = true, .mode = 0600}, &attr);
}

static int make_tree(struct client *client, void *ino)
{
    return client_tree_create(client, *(uint64_t *)ino);
}

static bool keeps_the_secret(void *caller, struct machine *from, struct machine *to, GBytes *head,
                             GBytes *data)
{
    struct span said = span_of_bytes(head);
    g_assert(to != caller || !memmem(said.data, said.size, SIEGE_SECRET, strlen(SIEGE_SECRET)));
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct siege siege;
    siege_begin(&siege, span_of(data, size));
    struct sim_node *server = sim_metaserver(siege.sim, 0);
    struct env *env = machine_env(server->machine);
    struct env_ops ops = *env->ops;
    ops.link_key = link_key;
    env->ops = &ops;

    Pb__NamedKey key = PB__NAMED_KEY__INIT;
    key.id = KEY_ID;
    key.name = "limited";
    uint8_t limit = invent_byte(&siege.inventor) % 3;
    key.read_only = limit == 0;
    key.squash_root = limit == 1;
    key.tree = limit == 2 ? sim_ino(siege.owner, "/in") : 0;
    g_assert(!key.tree || sim_call(siege.owner, make_tree, &key.tree) == 0);
    g_assert(sim_call(siege.owner, hide_secret, NULL) == 0);
    g_assert(sim_call(siege_add_caller(&siege, ROLE_ADMIN, 0), add_key, &key) == 0);

    struct stat before, after;
    g_assert(sim_stat(siege.owner, "/out/secret", &before) == 0);
    struct sim_node *caller = siege_add_caller(&siege, ROLE_NAMED, KEY_ID);
    if (!key.read_only)
        world_set_filter(siege.sim->world, keeps_the_secret, caller->machine);
    siege_run(&siege, caller, server);

    g_assert(sim_stat(siege.owner, "/out/secret", &after) == 0);
    g_assert(before.st_ctim.tv_sec == after.st_ctim.tv_sec &&
             before.st_ctim.tv_nsec == after.st_ctim.tv_nsec);
    g_assert(g_str_equal(sim_read_text(siege.owner, "/out/secret"), SIEGE_SECRET));
    siege_end(&siege);
    return 0;
}
