/* What a fetch costs, and what it gives for each kind of path. */
#include "client/table.h"
#include "format/content.h"
#include "format/fetch.h"
#include "format/limits.h"
#include "format/namespace.h"
#include "tests/unit/metaserver/fetch/stories.h"

/* The questions about names, attributes and extents that a process has sent. */
static uint64_t questions_of(const struct rpc *rpc)
{
    g_autoptr(GArray) counters = rpc_counters(rpc);
    uint64_t sent = 0;
    for (guint i = 0; i < counters->len; i++) {
        const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
        const struct rpc_method *method = counter->method;
        if (method == &method_fetch || method == &method_lookup || method == &method_getattr ||
            method == &method_getxattrs || method == &method_list || method == &method_extents)
            sent += counter->sent;
    }
    return sent;
}

static uint64_t questions(struct sim_node *mount)
{
    return questions_of(mount->client->rpc);
}

static uint64_t servers_questions(struct sim *sim)
{
    uint64_t sent = 0;
    for (guint i = 0; i < sim->metaservers->len; i++)
        sent += questions_of(sim_metaserver(sim, i)->metaserver->runtime.rpc);
    return sent;
}

static void expect_in_one_request(struct sim_node *mount, const char *path, const char *text)
{
    uint64_t before = questions(mount);
    cr_assert_str_eq(fetch(mount, path), text, "%s gives %s", path, mount->text);
    cr_assert_eq(questions(mount) - before, 1, "%s", path);
}

Test(fetch, a_small_file_takes_one_request_at_any_depth)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1, .metaservers = 5});
    struct sim_node *writer = sim_mount(sim), *reader = cold_mount(sim);
    const char *deep = "/1/2/3/4/5/6/7/8/9/10/11/12/13/14/15/16/17/18/19/f";
    const char *neighbour = "/1/2/3/4/5/6/7/8/9/10/11/12/13/14/15/16/17/18/19/g";
    put(writer, "/f", "shallow");
    put(writer, deep, "deep");
    put(writer, neighbour, "");
    expect_in_one_request(reader, "/f", "shallow");
    expect_in_one_request(reader, deep, "deep");
    sim_advance(sim, SECONDS(1));
    expect_in_one_request(reader, deep, "deep");

    /* With the ancestors at hand, the server asks nobody but itself. */
    uint64_t before = servers_questions(sim);
    expect_in_one_request(reader, deep, "deep");
    cr_assert_eq(servers_questions(sim), before);
    expect_in_one_request(reader, neighbour, "");
    cr_assert_leq(servers_questions(sim), before + 1);

    before = questions(writer);
    cr_assert_str_eq(fetch(writer, "/f"), "shallow");
    cr_assert_eq(questions(writer), before, "what is cached takes no request");
    sim_destroy(sim);
}

struct node {
    const char *name, *target;
    uint32_t mode;
};

static int make_in_root(struct client *client, void *argument)
{
    const struct node *node = argument;
    struct client_entry entry;
    const struct client_user root = {0};
    struct span name = span_of_text(node->name);
    return S_ISLNK(node->mode)
               ? client_symlink(client, &root, ROOT_INO, name, span_of_text(node->target), &entry)
               : client_mknod(client, &root, ROOT_INO, name, node->mode, 0, &entry);
}

Test(fetch, crooked_paths_take_one_request_too)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct sim_node *writer = sim_mount(sim), *reader = cold_mount(sim);
    put(writer, "/old/b/f", "text");
    cr_assert_eq(sim_rename(writer, "/old", "/a"), 0);
    cr_assert_eq(sim_link(writer, "/a/b/f", "/a/linked"), 0);
    struct node nodes[] = {
        {"relative", "a/b", S_IFLNK | 0777}, {"absolute", "/relative/f", S_IFLNK | 0777},
        {"loop", "loop", S_IFLNK | 0777},    {"dangling", "nowhere", S_IFLNK | 0777},
        {"pipe", "", S_IFIFO | 0666},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(nodes); i++)
        cr_assert_eq(sim_call(writer, make_in_root, &nodes[i]), 0);

    g_autofree char *long_name = g_strnfill(NAME_BYTES_MAX + 1, 'n');
    const char *cases[][2] = {
        {"/a/b/f", "text"},         {"a//./b/f", "text"},
        {"/../a/b/../b/f", "text"}, {"/a/linked", "text"},
        {"/relative/f", "text"},    {"/relative/../linked", "text"},
        {"/absolute", "text"},      {"/old/b/f", "<ENOENT>"},
        {"/dangling", "<ENOENT>"},  {"/loop", "<ELOOP>"},
        {"/a/b/f/", "<ENOTDIR>"},   {"/a/b/f/..", "<ENOTDIR>"},
        {"/a/b", "<EISDIR>"},       {"/", "<EISDIR>"},
        {"/pipe", "<EINVAL>"},      {long_name, "<ENAMETOOLONG>"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        expect_in_one_request(reader, cases[i][0], cases[i][1]);

    g_autofree char *long_path = g_strnfill(WALK_BYTES_MAX + 1, '/');
    cr_assert_str_eq(fetch(reader, long_path), "<ENAMETOOLONG>");
    cr_assert_str_eq(fetch(reader, ""), "<ENOENT>");
    sim_destroy(sim);
}

static int write_with_a_hole(struct client *client, void *path)
{
    struct client_file *file;
    int error = path_open(client, path, O_WRONLY, &file);
    return error ? error : opened_close(file, client_write(file, 50000, span_of_text("end")));
}

Test(fetch, files_of_any_size_come_whole_up_to_the_limit)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct sim_node *writer = sim_mount(sim);
    const size_t sizes[] = {1, 4 * KIB, 4 * KIB + 1, MIB, 2 * MIB + 5};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        g_autofree char *text = g_strnfill(sizes[i], (char)('a' + i));
        put(writer, "/d/f", text);
        struct sim_node *reader = cold_mount(sim);
        cr_assert_str_eq(fetch_as(reader, &alice, "/d/f", sizes[i] - 1), "<EFBIG>");
        uint64_t before = questions(reader);
        cr_assert(strcmp(fetch_as(reader, &alice, "/d/f", sizes[i]), text) == 0);
        cr_assert(sizes[i] > FETCH_BYTES_MAX || questions(reader) - before == 1, "%zu", sizes[i]);
        cr_assert_str_eq(fetch_as(writer, &alice, "/d/f", sizes[i] - 1), "<EFBIG>");
    }

    put(writer, "/sparse", "start");
    cr_assert_eq(sim_call(writer, write_with_a_hole, "/sparse"), 0);
    struct fetching fetching = {&alice, "/sparse", SIZE_MAX};
    g_autoptr(GBytes) expected = NULL;
    cr_assert_eq(sim_read(writer, "/sparse", &expected), 0);
    cr_assert_eq(sim_call(cold_mount(sim), do_fetch, &fetching), 0);
    cr_assert(g_bytes_equal(fetching.content, expected));
    g_bytes_unref(fetching.content);
    sim_destroy(sim);
}

static int write_and_fetch(struct client *client, void *fetching)
{
    struct client_file *file;
    int error = path_open(client, "/d/f", O_WRONLY, &file);
    if (error)
        return error;
    error = client_write(file, 0, span_of_text("buffered"));
    return opened_close(file, error ? error : do_fetch(client, fetching));
}

Test(fetch, a_client_sees_what_it_has_not_yet_committed)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct sim_node *mount = sim_mount(sim);
    put(mount, "/d/f", "old");
    struct fetching fetching = {&alice, "/d/../d/f", SIZE_MAX}; /* which it has not cached */
    cr_assert_eq(sim_call(mount, write_and_fetch, &fetching), 0);
    cr_assert(span_equal(span_of_bytes(fetching.content), span_of_text("buffered")));
    g_bytes_unref(fetching.content);
    sim_destroy(sim);
}

Test(fetch, a_server_that_was_away_gives_nothing_stale)
{
    void (*const faults[][2])(struct machine *) = {{machine_freeze, machine_thaw},
                                                   {machine_isolate, machine_reconnect}};
    for (size_t i = 0; i < G_N_ELEMENTS(faults); i++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = 5});
        struct sim_node *writer = sim_mount(sim), *reader = cold_mount(sim);
        put(writer, "/a/b/f", "old");
        cr_assert_str_eq(fetch(reader, "/a/b/f"), "old");
        sim_advance(sim, SECONDS(1));

        struct machine *home = sim_primary(sim, sim_ino(writer, "/a/b"))->machine;
        faults[i][0](home);
        cr_assert_str_eq(fetch(cold_mount(sim), "/a/b/f"), "old");
        cr_assert_eq(sim_rename(writer, "/a", "/gone"), 0);
        put(writer, "/a/b/f", "new");
        faults[i][1](home);
        for (int tries = 0; tries < 20; tries++) {
            cr_assert_str_eq(fetch(reader, "/a/b/f"), "new");
            sim_advance(sim, MILLISECONDS(300));
        }
        sim_destroy(sim);
    }
}

static bool note_name(void *names, const struct client_dirent *dirent)
{
    cr_assert(
        g_hash_table_add(names, g_strndup((const char *)dirent->name.data, dirent->name.size)));
    return true;
}

static int count_names(struct client *client, void *path)
{
    g_autoptr(GHashTable) names = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    int error = path_fetch_names(client, &alice, span_of_text(path), note_name, names);
    return error ? error : (int)g_hash_table_size(names);
}

Test(fetch, a_listing_takes_one_request_for_a_thousand_names)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    struct sim_node *writer = sim_mount(sim), *reader = cold_mount(sim);
    put(writer, "/a/b/0", "");
    for (int i = 1; i < 1100; i++) {
        g_autofree char *path = g_strdup_printf("/a/b/%d", i);
        cr_assert_eq(sim_create_file(writer, path), 0);
    }
    cr_assert_eq(sim_call(reader, count_names, "/a"), 1);
    cr_assert_eq(questions(reader), 1);
    cr_assert_eq(sim_call(reader, count_names, "/a/b/"), 1100);
    cr_assert_eq(questions(reader), 3);
    cr_assert_eq(sim_call(writer, count_names, "/a/b"), 1100);

    cr_assert_eq(sim_unlink(writer, "/a/b/7"), 0);
    cr_assert_eq(sim_call(reader, count_names, "/a/b"), 1099);
    cr_assert_eq(sim_call(reader, count_names, "/a/b/0"), -ENOTDIR);
    cr_assert_eq(sim_call(reader, count_names, "/a/c"), -ENOENT);
    sim_destroy(sim);
}
