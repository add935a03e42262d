/* What a walk costs along a cold path, and through a directory that others are changing. */
#include "format/session.h"
#include "tests/unit/metaserver/fetch/stories.h"
#include "tests/unit/support/mounts.h"

#define DEEP "/1/2/3/4/5/6/7/8/9/10/11/12/f"
#define DEPTH 12

static uint64_t questions(struct sim_node *mount)
{
    return sent(mount, &method_lookup) + sent(mount, &method_getattr) +
           sent(mount, &method_getxattrs) + sent(mount, &method_list);
}

struct walk {
    const char *path;
    struct client_entry found;
};

static int do_resolve(struct client *client, void *argument)
{
    struct walk *walk = argument;
    return client_resolve(client, &alice, span_of_text(walk->path), true, &walk->found);
}

static int resolve(struct sim_node *mount, const char *path)
{
    return sim_call(mount, do_resolve, &(struct walk){path});
}

/* ---- Cold paths ---- */

static int do_look_ahead(struct client *client, void *path)
{
    client_look_ahead(client, ROOT_INO, span_of_text(path));
    return 0;
}

Test(walks, a_cold_path_takes_one_round_of_one_request_for_each_name)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1, .metaservers = 5});
    struct sim_node *writer = sim_mount(sim);
    put(writer, DEEP, "text");

    struct sim_node *reader = settled_mount(sim);
    uint64_t before = questions(reader);
    struct sim_job job;
    for (guint i = 0; i < sim->metaservers->len; i++)
        machine_freeze(sim_metaserver(sim, i)->machine);
    sim_begin(&job, reader, do_look_ahead, DEEP);
    sim_advance(sim, MILLISECONDS(2));
    cr_assert_eq(questions(reader) - before, DEPTH + 1, "all leave before any is answered");
    for (guint i = 0; i < sim->metaservers->len; i++)
        machine_thaw(sim_metaserver(sim, i)->machine);
    cr_assert(sim_await(&job, SIM_PATIENCE_NS));

    cr_assert_str_eq(sim_read_text(reader, DEEP), "text");
    cr_assert_eq(questions(reader) - before, DEPTH + 1);

    struct sim_node *walker = settled_mount(sim);
    before = questions(walker);
    cr_assert_eq(resolve(walker, DEEP), 0);
    cr_assert_eq(questions(walker) - before, DEPTH + 1);

    cr_assert_eq(sim_rename(writer, "/1/2/3/4/5", "/1/2/3/4/five"), 0);
    cr_assert_eq(resolve(reader, DEEP), -ENOENT);
    sim_destroy(sim);
}

Test(walks, guesses_that_a_rename_has_made_wrong_mislead_nobody)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *writer = sim_mount(sim), *reader = settled_mount(sim);
    put(writer, "/a/b/c/d/f", "first");
    put(writer, "/x/b/c/d/f", "second");
    cr_assert_eq(sim_rename(writer, "/a", "/old"), 0);
    cr_assert_eq(sim_rename(writer, "/x", "/a"), 0);

    cr_assert_eq(resolve(reader, "/a/b/c/d/f"), 0);
    cr_assert_str_eq(sim_read_text(reader, "/a/b/c/d/f"), "second");
    cr_assert_str_eq(sim_read_text(reader, "/old/b/c/d/f"), "first");
    sim_destroy(sim);
}

Test(walks, servers_that_know_no_hashes_are_asked_in_vain_only_once)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct sim_node *writer = sim_mount(sim);
    put(writer, DEEP, "text");
    sim_stop(writer);
    for (guint i = 0; i < sim->metaservers->len; i++) {
        sim_restart(sim_metaserver(sim, i));
        sim_advance(sim, SECONDS(20));
    }
    for (int pass = 0; pass < 2; pass++) {
        struct sim_node *reader = settled_mount(sim);
        uint64_t before = questions(reader);
        cr_assert_eq(resolve(reader, DEEP), 0);
        if (pass == 0)
            cr_assert_leq(questions(reader) - before, 3 * DEPTH + 1);
        else
            cr_assert_eq(questions(reader) - before, DEPTH + 1, "that walk has taught them");
    }
    sim_destroy(sim);
}

/* ---- Busy directories ---- */

/* As librfs does it. */
static int do_create_in_busy(struct client *client, void *name)
{
    struct client_directory directory;
    struct client_entry entry;
    int error = client_resolve_directory(client, &alice, span_of_text("/busy"), &directory);
    return error
               ?: client_create(client, &(struct client_user){0}, directory.ino, span_of_text(name),
                                0644, &entry);
}

static void create_in_busy(struct sim_node *mount, int number)
{
    g_autofree char *name = g_strdup_printf("%d", number);
    cr_assert_eq(sim_call(mount, do_create_in_busy, name), 0);
}

static int do_close_directory(struct client *client, void *ino)
{
    return client_setattr(client, *(uint64_t *)ino,
                          &(struct client_setattr){.set_mode = true, .mode = 0700}, NULL);
}

Test(walks, two_clients_create_in_one_directory_with_one_request_each)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct sim_node *mounts[] = {settled_mount(sim), settled_mount(sim)};
    cr_assert_eq(sim_mkdir(mounts[0], "/busy"), 0);
    uint64_t ino = sim_ino(mounts[0], "/busy"), before = 0;
    for (int i = 0; i <= 210; i++) {
        uint64_t others = 0;
        for (int m = 0; m < 2; m++)
            others += questions(mounts[m]) + sent(mounts[m], &method_recalled);
        before = i <= 10 ? others : before;
        cr_assert_eq(others, before, "at create %d", i);
        create_in_busy(mounts[i % 2], i);
        sim_advance(sim, MILLISECONDS(20));
    }

    struct walk seen = {"/busy"};
    struct stat truth;
    cr_assert_eq(sim_call(mounts[1], do_resolve, &seen), 0);
    cr_assert_eq(sim_stat(mounts[0], "/busy", &truth), 0);
    cr_assert_eq(seen.found.attr.stat.st_mtim.tv_nsec, truth.st_mtim.tv_nsec);

    cr_assert_eq(sim_call(mounts[0], do_close_directory, &ino), 0);
    for (int m = 0; m < 2; m++)
        cr_assert_eq(sim_call(mounts[m], do_create_in_busy, "late"), -EACCES);
    sim_destroy(sim);
}

static uint64_t servers_getattrs(struct sim *sim)
{
    uint64_t count = 0;
    for (guint s = 0; s < sim->metaservers->len; s++) {
        g_autoptr(GArray) counters = rpc_counters(sim_metaserver(sim, s)->metaserver->runtime.rpc);
        for (guint i = 0; i < counters->len; i++) {
            const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
            if (counter->method == &method_getattr || counter->method == &method_lookup)
                count += counter->sent;
        }
    }
    return count;
}

Test(walks, a_fetch_below_a_busy_directory_costs_the_server_no_request)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
    struct sim_node *writer = settled_mount(sim), *reader = cold_mount(sim);
    put(writer, "/busy/inner/f", "text");
    cr_assert_str_eq(fetch(reader, "/busy/inner/f"), "text");
    sim_advance(sim, SECONDS(1));
    uint64_t before = 0;
    for (int i = 0; i < 100; i++) {
        before = i <= 10 ? servers_getattrs(sim) : before;
        create_in_busy(writer, i);
        cr_assert_str_eq(fetch(reader, "/busy/inner/f"), "text");
        sim_advance(sim, MILLISECONDS(30));
    }
    cr_assert_eq(servers_getattrs(sim), before);

    uint64_t ino = sim_ino(writer, "/busy");
    cr_assert_eq(sim_call(writer, do_close_directory, &ino), 0);
    cr_assert_str_eq(fetch(reader, "/busy/inner/f"), "<EACCES>");
    sim_destroy(sim);
}
