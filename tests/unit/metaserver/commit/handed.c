/* A new directory, whose own partition hears of it late, twice or not at all. */
#include "client/table.h"
#include "metaserver/daemon/metaserver.h"
#include "tests/unit/support/story.h"

static Pb__Outcome *last_notice;

static void begin(void)
{
    story_begin((struct sim_config){.seed = 1});
    cr_assert_eq(sim_create_file(the_mount, "/file"), 0);
    sim_advance(sim, SECONDS(5));
}

static void end(void)
{
    g_clear_pointer(&last_notice, message_free);
    story_end();
}

TestSuite(handed, .init = begin, .fini = end);

/* Makes directories until a notice has been lost. */
static char *mkdir_unnoticed(void)
{
    g_autofree char *path = mkdir_apart("", "/");
    cr_assert_eq(sim_rmdir(the_mount, path), 0);
    sim_advance(sim, SECONDS(1));
    drop_messages(&method_finish, false);
    cr_assert_eq(sim_mkdir(the_mount, path), 0);
    await_drop();
    drop_messages(NULL, false);
    return g_steal_pointer(&path);
}

Test(handed, its_maker_sees_what_another_mount_does_there_first)
{
    struct sim_node *other = sim_mount(sim);
    g_autofree char *path = mkdir_unnoticed(), *file = g_strconcat(path, "/file", NULL);
    cr_assert_eq(sim_stat(the_mount, file, NULL), -ENOENT);
    cr_assert_eq(sim_create_file(other, file), 0);
    cr_assert_eq(sim_stat(the_mount, file, NULL), 0);
}

Test(handed, it_is_made_though_either_primary_dies)
{
    for (int parents = 0; parents < 2; parents++) {
        g_autofree char *path = mkdir_unnoticed(), *file = g_strconcat(path, "/file", NULL);
        struct sim_node *victim = sim_primary(sim, sim_ino(the_mount, parents ? "/" : path));
        sim_crash(victim);
        cr_assert_eq(sim_create_file(the_mount, file), 0);
        sim_restart(victim);
        cr_assert(sim_await_whole(sim, SECONDS(60)));
        cr_assert_str_eq(fsck_text(), "");
    }
}

Test(handed, fsck_finds_nothing_wrong_before_its_first_use)
{
    g_free(mkdir_unnoticed());
    drop_messages(&method_parts_on_disk, false);
    cr_assert_str_eq(fsck_text(), "");
}

static bool keep_notice(void *context, struct machine *from, struct machine *to, GBytes *head,
                        GBytes *data)
{
    struct span packed;
    cr_assert(message_unseal(span_of_bytes(head), &packed));
    autofree_message(Pb__Envelope) envelope = message_unpack(&pb__envelope__descriptor, packed);
    if (envelope->method == method_finish.number) {
        message_free(last_notice);
        last_notice = message_unpack(&pb__outcome__descriptor, span_of_field(envelope->body));
    }
    return true;
}

static int repeat_notice(struct client *unused, void *sender)
{
    return router_ask(((struct sim_node *)sender)->metaserver->engine->router, &method_finish,
                      id_partition(last_notice->id), last_notice, SECONDS(1), NULL);
}

Test(handed, a_notice_that_comes_again_does_not_bring_it_back)
{
    world_set_filter(sim->world, keep_notice, NULL);
    g_autofree char *path = mkdir_apart("", "/");
    sim_advance(sim, MILLISECONDS(10));
    world_set_filter(sim->world, NULL, NULL);
    cr_assert_eq(last_notice->id, sim_ino(the_mount, path));
    cr_assert_eq(sim_rmdir(the_mount, path), 0);
    for (int i = 0; i < 20; i++) {
        sim_advance(sim, SECONDS(1));
        struct sim_node *sender = sim_primary(sim, ROOT_INO);
        cr_assert_eq(sim_call(sender, repeat_notice, sender), 0);
    }
    cr_assert_str_eq(fsck_text(), "");
}
