#include "tests/unit/support/story.h"

#include "client/fsck/fsck.h"
#include "client/table.h"

struct sim *sim;
struct sim_node *the_mount;

static const struct rpc_method *dropped_method;
static bool dropping_replies, has_dropped;
static char *last_fsck;

static bool may_pass(void *context, struct machine *from, struct machine *to, GBytes *head,
                     GBytes *data)
{
    struct span bytes = span_of_bytes(head);
    autofree_message(Pb__Envelope) envelope =
        message_unpack(&pb__envelope__descriptor, span_of(bytes.data + 8, bytes.size - 8));
    bool drop = dropped_method && envelope->method == dropped_method->number &&
                (bool)envelope->is_reply == dropping_replies;
    has_dropped |= drop;
    return !drop;
}

void story_begin(struct sim_config config)
{
    sim = sim_start(&config);
    the_mount = sim_mount(sim);
    world_set_filter(sim->world, may_pass, NULL);
}

void story_end(void)
{
    g_clear_pointer(&sim, sim_destroy);
    g_clear_pointer(&last_fsck, g_free);
    dropped_method = NULL;
}

void drop_messages(const struct rpc_method *method, bool replies)
{
    dropped_method = method;
    dropping_replies = replies;
    has_dropped = false;
}

static bool dropped(void *unused)
{
    return has_dropped;
}

void await_drop(void)
{
    cr_assert(world_run_until(sim->world, dropped, NULL, SECONDS(10)));
}

char *mkdir_apart(const char *parent, const char *apart_from)
{
    for (int number = 0;; number++) {
        g_autofree char *path = g_strdup_printf("%s/d%d", parent, number);
        if (sim_mkdir(the_mount, path) == -EEXIST)
            continue;
        if (sim_primary(sim, sim_ino(the_mount, path)) !=
            sim_primary(sim, sim_ino(the_mount, apart_from)))
            return g_steal_pointer(&path);
        cr_assert_lt(number, 100);
    }
}

static int do_rename(struct client *client, void *argument)
{
    const struct renaming *renaming = argument;
    return path_rename(client, renaming->from, renaming->to, renaming->flags);
}

void rename_begin(struct renaming *renaming, struct sim_node *on)
{
    sim_begin(&renaming->job, on, do_rename, renaming);
}

int rename_end(struct renaming *renaming)
{
    cr_assert(sim_await(&renaming->job, SIM_PATIENCE_NS));
    return renaming->job.result;
}

static int do_fsck(struct client *client, void *admin)
{
    struct fsck_report report;
    int error = fsck_run(machine_env(((struct sim_node *)admin)->machine), client->rpc,
                         client_router(client), NULL, NULL, &report);
    if (error)
        return error;
    g_ptr_array_add(report.problems, NULL);
    g_free(last_fsck);
    last_fsck = g_strjoinv("\n", (char **)report.problems->pdata);
    fsck_report_free(&report);
    return 0;
}

const char *fsck_text(void)
{
    struct sim_node *admin = sim_add(sim, SIM_ADMIN);
    sim_restart(admin);
    cr_assert_eq(sim_call(admin, do_fsck, admin), 0);
    return last_fsck;
}

void story_begin_with_single_copies(uint64_t seed)
{
    static struct config settings;
    settings = config_defaults();
    settings.meta_copies = 1;
    settings.sync_period_ns = SECONDS(20);
    story_begin((struct sim_config){.seed = seed, .settings = &settings});
}

void cut_power_and_return(void)
{
    for (guint i = 0; i < sim->metaservers->len; i++)
        machine_disk(sim_metaserver(sim, i)->machine)->loses_all_unsynced = true;
    sim_cut_all_power(sim);
    sim_restart_servers(sim);
    sim_restart(the_mount);
}
