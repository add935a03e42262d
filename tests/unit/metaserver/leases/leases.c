#include "client/table.h"
#include "format/ids.h"
#include "format/namespace.h"
#include "format/session.h"
#include "tests/unit/metaserver/leases/stories.h"

static uint64_t questions(struct sim_node *mount)
{
    return sent(mount, &method_lookup) + sent(mount, &method_getattr) + sent(mount, &method_list);
}

struct count {
    uint64_t directory;
    bool with_attrs;
};

static int do_count(struct client *client, void *argument)
{
    const struct count *count = argument;
    g_autoptr(GPtrArray) names = NULL;
    int error = directory_list(client, count->directory, count->with_attrs, &names);
    return error ? error : (int)names->len;
}

static int count_names(struct sim_node *mount, const char *path)
{
    return sim_call(mount, do_count, &(struct count){sim_ino(mount, path), true});
}

static void create_many(struct sim_node *mount, const char *directory, int count)
{
    for (int i = 0; i < count; i++) {
        g_autofree char *path = g_strdup_printf("%s/%d", directory, i);
        cr_assert_eq(sim_stat(mount, path, NULL), -ENOENT);
        cr_assert_eq(sim_create_file(mount, path), 0);
    }
}

Test(leases, what_nobody_changes_stays_cached)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
    cr_assert_eq(sim_mkdir(writer, "/d"), 0);
    cr_assert_eq(sim_mkdir(writer, "/d/inner"), 0);
    cr_assert_eq(sim_write(writer, "/d/f", span_of_text("text"), 0), 0);

    uint64_t after_first_pass = 0;
    for (int pass = 0; pass < 3; pass++) {
        cr_assert_eq(count_names(reader, "/d"), 2);
        cr_assert_eq(sim_stat(reader, "/d/inner", NULL), 0);
        cr_assert_eq(sim_stat(reader, "/d/missing", NULL), -ENOENT);
        cr_assert_str_eq(sim_read_text(reader, "/d/f"), "text");
        after_first_pass = pass ? after_first_pass : questions(reader);
        machine_freeze(reader->machine); /* a lapse only suspends the cache */
        sim_advance(sim, SECONDS(5));
        machine_thaw(reader->machine);
        sim_advance(sim, SECONDS(40));
    }
    cr_assert_eq(questions(reader), after_first_pass);
    sim_destroy(sim);
}

Test(leases, filling_a_directory_asks_no_questions)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *mount = settled_mount(sim);
    cr_assert_eq(sim_mkdir(mount, "/d"), 0);
    cr_assert_eq(sim_stat(mount, "/d/first", NULL), -ENOENT);

    uint64_t before = questions(mount);
    create_many(mount, "/d", 1500);
    cr_assert_eq(count_names(mount, "/d"), 1500);
    cr_assert_eq(sim_rename(mount, "/d/1", "/d/2"), 0);
    cr_assert_eq(sim_unlink(mount, "/d/3"), 0);
    cr_assert_eq(count_names(mount, "/d"), 1498);
    cr_assert_eq(questions(mount), before);
    cr_assert_eq(sent(mount, &method_recalled), 0);
    sim_destroy(sim);
}

static int do_toggle_names(struct client *client, void *argument)
{
    for (int i = 0; i < 60; i++) {
        g_autofree char *path = g_strdup_printf("/d/%d", (int)rng_below(argument, 6));
        g_autofree char *other = g_strdup_printf("/d/%d", (int)rng_below(argument, 6));
        if (i % 3 == 0)
            path_make(client, path, S_IFREG | 0644);
        else if (i % 3 == 1)
            path_rename(client, path, other, 0);
        else
            path_unlink(client, other);
    }
    return 0;
}

Test(leases, own_changes_that_overtake_each_other_leave_the_cache_right)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = seed});
        struct sim_node *mount = settled_mount(sim);
        cr_assert_eq(sim_mkdir(mount, "/d"), 0);
        cr_assert_eq(count_names(mount, "/d"), 0);
        world_weather(sim->world)->late = 0.3;
        world_weather(sim->world)->late_max_ns = MILLISECONDS(5);

        struct rng rng = {seed};
        struct sim_job jobs[4];
        for (size_t i = 0; i < G_N_ELEMENTS(jobs); i++)
            sim_begin(&jobs[i], mount, do_toggle_names, &rng);
        for (size_t i = 0; i < G_N_ELEMENTS(jobs); i++)
            cr_assert(sim_await(&jobs[i], SIM_PATIENCE_NS));

        struct sim_node *witness = settled_mount(sim);
        cr_assert_eq(count_names(mount, "/d"), count_names(witness, "/d"));
        for (int i = 0; i < 6; i++) {
            g_autofree char *path = g_strdup_printf("/d/%d", i);
            cr_assert_eq(sim_ino(mount, path), sim_ino(witness, path));
        }
        struct stat cached, truth;
        cr_assert_eq(sim_stat(mount, "/d", &cached), 0);
        cr_assert_eq(sim_stat(witness, "/d", &truth), 0);
        cr_assert_eq(cached.st_mtim.tv_nsec, truth.st_mtim.tv_nsec);
        sim_destroy(sim);
    }
}

Test(leases, a_cut_off_client_delays_a_change_by_one_lease_and_then_sees_it)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
    cr_assert_eq(sim_stat(reader, "/f", NULL), -ENOENT);
    machine_isolate(reader->machine);

    uint64_t began_ns = world_now(sim->world);
    cr_assert_eq(sim_create_file(writer, "/f"), 0);
    cr_assert_gt(world_now(sim->world) - began_ns, sim->config.lease_ns / 4);
    cr_assert_leq(world_now(sim->world) - began_ns, sim->config.lease_ns);

    machine_reconnect(reader->machine);
    sim_advance(sim, SECONDS(3));
    cr_assert_eq(sim_stat(reader, "/f", NULL), 0);
    sim_destroy(sim);
}

Test(leases, an_unmounted_client_delays_nothing)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
    cr_assert_eq(sim_stat(reader, "/f", NULL), -ENOENT);
    sim_stop(reader);
    uint64_t began_ns = world_now(sim->world);
    cr_assert_eq(sim_create_file(writer, "/f"), 0);
    cr_assert_lt(world_now(sim->world) - began_ns, MILLISECONDS(20));
    sim_destroy(sim);
}

Test(leases, a_change_under_a_new_primary_is_seen)
{
    for (int planned = 0; planned < 2; planned++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
        struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
        cr_assert_eq(sim_stat(reader, "/f", NULL), -ENOENT);
        struct sim_node *primary = sim_primary(sim, ROOT_INO);
        if (planned) {
            sim_stop(primary);
        } else {
            machine_isolate(primary->machine); /* from all but the reader */
            world_set_path(primary->machine, reader->machine, PATH_OPEN);
            world_set_path(reader->machine, primary->machine, PATH_OPEN);
        }
        cr_assert_eq(sim_create_file(writer, "/f"), 0);
        cr_assert_eq(sim_stat(reader, "/f", NULL), 0);
        sim_destroy(sim);
    }
}

static int do_make(struct client *client, void *path)
{
    return path_make(client, path, S_IFREG | 0644);
}

Test(leases, an_interrupted_change_that_took_effect_is_seen)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    struct sim_node *mount = settled_mount(sim);
    cr_assert_eq(sim_stat(mount, "/f", NULL), -ENOENT);

    world_set_path(sim_primary(sim, ROOT_INO)->machine, mount->machine, PATH_SILENT);
    struct sim_job job;
    sim_begin(&job, mount, do_make, "/f");
    sim_advance(sim, MILLISECONDS(50));
    fiber_interrupt(job.fiber);
    machine_wake(mount->machine);
    cr_assert(sim_await(&job, SECONDS(1)));
    cr_assert_eq(job.result, -EINTR);

    world_heal(sim->world);
    cr_assert_eq(sim_stat(mount, "/f", NULL), 0);
    sim_destroy(sim);
}

static int do_count_leases(struct client *client, void *address)
{
    struct rpc *rpc = client->rpc;
    g_auto(rpc_reply) reply = {0};
    int count = rpc_call(rpc, rpc_dial(rpc, address, LANE_CONTROL),
                         &(struct rpc_request){&method_list_clients}, SECONDS(1), &reply);
    const Pb__ClientList *list = reply.body;
    for (size_t i = 0; list && i < list->n_clients; i++)
        count += (int)list->clients[i]->leases;
    return count;
}

Test(leases, both_tables_are_bounded_and_stay_coherent)
{
    struct config settings = config_defaults();
    settings.leases_max = 64;
    settings.client_cache_bytes = 32 * KIB;
    struct sim *sim = sim_start(&(struct sim_config){.seed = 7, .settings = &settings});
    struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
    struct sim_node *admin = sim_add(sim, SIM_ADMIN);
    sim_restart(admin);
    cr_assert_eq(sim_mkdir(writer, "/d"), 0);
    create_many(writer, "/d", 1200);
    cr_assert_eq(count_names(reader, "/d"), 1200);

    char *address = sim_primary(sim, sim_ino(reader, "/d"))->node.address;
    int leases = sim_call(admin, do_count_leases, address);
    cr_assert(leases > 0 && leases <= 64, "%d leases", leases);
    for (int i = 0; i < 1200; i += 7) {
        g_autofree char *path = g_strdup_printf("/d/%d", i);
        cr_assert_eq(sim_unlink(writer, path), 0);
        cr_assert_eq(sim_stat(reader, path, NULL), -ENOENT);
    }
    sim_destroy(sim);
}

/* ---- Orphans ---- */

static int do_getattr(struct client *client, void *ino)
{
    struct client_attr attr;
    return client_getattr(client, *(uint64_t *)ino, &attr);
}

Test(orphans, one_lives_through_a_failover_while_open_and_goes_once_closed)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 8});
    struct sim_node *remover = settled_mount(sim), *holder = settled_mount(sim);
    cr_assert_eq(sim_create_file(remover, "/unheld"), 0);
    struct opened opened = open_file(holder, "/held");
    uint64_t held = sim_ino(remover, "/held"), unheld = sim_ino(remover, "/unheld");
    cr_assert_eq(sim_unlink(remover, "/held"), 0);
    cr_assert_eq(sim_unlink(remover, "/unheld"), 0);

    sim_restart(sim_primary(sim, held));
    sim_advance(sim, SECONDS(60));
    cr_assert_eq(sim_call(holder, do_getattr, &held), 0);
    cr_assert_eq(sim_call(holder, do_getattr, &unheld), -ESTALE);

    cr_assert_eq(sim_call(holder, do_close, &opened), 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(sim_call(holder, do_getattr, &held), -ESTALE);
    sim_destroy(sim);
}

Test(orphans, those_of_a_dead_client_go_after_its_timeout)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 9});
    struct sim_node *holder = settled_mount(sim), *other = settled_mount(sim);
    open_file(holder, "/held");
    uint64_t held = sim_ino(holder, "/held");
    cr_assert_eq(sim_unlink(holder, "/held"), 0);
    sim_advance(sim, SECONDS(40));
    sim_crash(holder);
    sim_advance(sim, SECONDS(25));
    cr_assert_eq(sim_call(other, do_getattr, &held), 0);
    sim_advance(sim, SECONDS(15));
    cr_assert_eq(sim_call(other, do_getattr, &held), -ESTALE);
    sim_destroy(sim);
}

Test(orphans, a_stream_of_dying_clients_does_not_keep_them_for_ever)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 10});
    struct sim_node *mount = settled_mount(sim);
    cr_assert_eq(sim_create_file(mount, "/f"), 0);
    uint64_t ino = sim_ino(mount, "/f");
    sim_advance(sim, SECONDS(40));
    sim_crash(settled_mount(sim));
    cr_assert_eq(sim_unlink(mount, "/f"), 0);
    for (int i = 0; i < 5; i++) {
        sim_advance(sim, SECONDS(9));
        /* It asks once and dies before any heartbeat could report. */
        struct sim_node *doomed = sim_mount(sim);
        cr_assert_eq(sim_stat(doomed, "/", NULL), 0);
        sim_crash(doomed);
    }
    cr_assert_eq(sim_call(sim_mount(sim), do_getattr, &ino), -ESTALE);
    sim_destroy(sim);
}

static int do_ask_if_handed_up(struct client *client, void *name)
{
    struct client_entry entry;
    int error = client_lookup(client, ROOT_INO, span_of_text(name), &entry);
    return error ? error : entry.valid_until_ns > 0;
}

/* May the kernel cache this name of the root? */
static int is_handed_up(struct sim_node *mount, const char *name)
{
    return sim_call(mount, do_ask_if_handed_up, (void *)name);
}

/* Changes the root while the reader has its listing. */
static void disturb(struct sim_node *writer, struct sim_node *reader, const char *path)
{
    cr_assert_gt(count_names(reader, "/"), 0);
    cr_assert_eq(sim_create_file(writer, path), 0);
}

Test(leases, paths_through_a_directory_that_others_change_stay_in_the_kernel)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 31});
    struct sim_node *writer = settled_mount(sim), *reader = settled_mount(sim);
    cr_assert_eq(sim_mkdir(writer, "/d"), 0);
    cr_assert_eq(sim_mkdir(writer, "/doomed"), 0);
    cr_assert_eq(sim_create_file(writer, "/f"), 0);

    disturb(writer, reader, "/1");
    cr_assert_eq(is_handed_up(reader, "f"), false);
    cr_assert_eq(is_handed_up(reader, "d"), true);
    cr_assert_eq(sim_create_file(reader, "/own"), 0);
    cr_assert_eq(is_handed_up(reader, "d"), false, "both change it");

    sim_advance(sim, SECONDS(4));
    cr_assert_eq(is_handed_up(reader, "f"), true);
    disturb(writer, reader, "/2");
    cr_assert_eq(is_handed_up(reader, "doomed"), true);
    cr_assert_eq(sim_rmdir(writer, "/doomed"), 0);
    cr_assert_eq(is_handed_up(reader, "d"), false, "others remove directories");
    sim_destroy(sim);
}
