#include "format/replication.h"
#include "tests/unit/support/story.h"

TestSuite(across_partitions, .fini = story_end);

Test(across_partitions, two_moves_at_once_never_make_a_cycle)
{
    for (uint64_t seed = 0; seed < 20; seed++) {
        story_begin((struct sim_config){.seed = seed});
        static const char *const directories[] = {"/a", "/a/x", "/a/x/y", "/b", "/b/x", "/b/x/y"};
        for (size_t i = 0; i < G_N_ELEMENTS(directories); i++)
            cr_assert_eq(sim_mkdir(the_mount, directories[i]), 0);
        struct sim_node *other = sim_mount(sim);
        cr_assert(sim_ino(other, "/a/x/y") && sim_ino(other, "/b/x/y"));

        struct renaming first = {"/a/x", "/b/x/y/in"}, second = {"/b/x", "/a/x/y/in"};
        rename_begin(&first, the_mount);
        rename_begin(&second, other);
        int wins = (rename_end(&first) == 0) + (rename_end(&second) == 0);
        cr_assert_eq(wins, 1);
        cr_assert_str_eq(fsck_text(), "");
        story_end();
    }
}

/* Kills the coordinator or the participant when a message of each kind has just been lost. */
Test(across_partitions, a_rename_happens_once_wherever_a_server_dies)
{
    static const struct {
        const struct rpc_method *method;
        bool reply;
    } losses[] = {{&method_prepare, false}, {&method_prepare, true}, {&method_finish, false},
                  {&method_append, false},  {&method_rename, false}, {&method_rename, true}};
    for (unsigned story = 0; story < 2 * G_N_ELEMENTS(losses); story++) {
        story_begin((struct sim_config){.seed = story});
        g_autofree char *far = mkdir_apart("", "/");
        g_autofree char *to = g_strconcat(far, "/new", NULL);
        cr_assert_eq(sim_write(the_mount, "/old", span_of_text("text"), 0), 0);
        struct sim_node *victim = sim_primary(sim, sim_ino(the_mount, story & 1 ? far : "/"));

        struct renaming renaming = {"/old", to};
        drop_messages(losses[story / 2].method, losses[story / 2].reply);
        rename_begin(&renaming, the_mount);
        await_drop();
        sim_crash(victim);
        drop_messages(NULL, false);

        cr_assert_eq(rename_end(&renaming), 0, "story %u", story);
        cr_assert_str_eq(sim_read_text(the_mount, "/old"), "<ENOENT>");
        cr_assert_str_eq(sim_read_text(the_mount, to), "text");
        cr_assert_str_eq(fsck_text(), "");
        story_end();
    }
}

Test(across_partitions, fsync_in_a_new_directory_saves_the_name_that_another_server_holds)
{
    story_begin_with_single_copies(1);
    g_autofree char *far = mkdir_apart("", "/");
    g_autofree char *path = g_strconcat(far, "/file", NULL);
    cr_assert_eq(sim_create_file(the_mount, "/unsynced"), 0);
    cr_assert_eq(sim_write(the_mount, path, span_of_text("text"), O_SYNC), 0);

    cut_power_and_return();
    cr_assert_str_eq(sim_read_text(the_mount, "/unsynced"), "<ENOENT>",
                     "the root's tail was not lost");
    cr_assert_str_eq(sim_read_text(the_mount, path), "text");
    cr_assert_str_eq(fsck_text(), "");
}

Test(across_partitions, a_rename_that_either_side_saved_is_redone_on_the_other)
{
    for (int side = 0; side < 2; side++) {
        story_begin_with_single_copies(2);
        g_autofree char *far = mkdir_apart("", "/");
        g_autofree char *to = g_strconcat(far, "/new", NULL);
        g_autofree char *synced = g_strconcat(side ? far : "", "/synced", NULL);
        cr_assert_eq(sim_write(the_mount, "/old", span_of_text("text"), O_SYNC), 0);
        cr_assert_eq(sim_rename(the_mount, "/old", to), 0);
        cr_assert_eq(sim_write(the_mount, synced, span_of_text("x"), O_SYNC), 0);

        cut_power_and_return();
        cr_assert_str_eq(sim_read_text(the_mount, "/old"), "<ENOENT>");
        cr_assert_str_eq(sim_read_text(the_mount, to), "text");
        cr_assert_str_eq(fsck_text(), "");
        story_end();
    }
}

Test(across_partitions, a_number_lost_in_a_power_cut_is_not_given_out_again)
{
    story_begin_with_single_copies(3);
    cr_assert_eq(sim_create_file(the_mount, "/lost"), 0);
    uint64_t lost = sim_ino(the_mount, "/lost");
    cut_power_and_return();
    cr_assert_eq(sim_create_file(the_mount, "/lost"), 0);
    cr_assert_gt(sim_ino(the_mount, "/lost"), lost);
}

Test(across_partitions, an_interrupted_call_cannot_take_effect_later)
{
    story_begin((struct sim_config){.seed = 4});
    g_autofree char *far = mkdir_apart("", "/");
    g_autofree char *to = g_strconcat(far, "/new", NULL);
    cr_assert_eq(sim_write(the_mount, "/old", span_of_text("text"), 0), 0);

    struct renaming renaming = {"/old", to};
    drop_messages(&method_prepare, true);
    rename_begin(&renaming, the_mount);
    await_drop();
    fiber_interrupt(renaming.job.fiber);
    machine_wake(the_mount->machine);
    cr_assert_eq(rename_end(&renaming), -EINTR);
    sim_advance(sim, MILLISECONDS(100));
    drop_messages(NULL, false);

    sim_advance(sim, SECONDS(10));
    cr_assert_str_eq(sim_read_text(the_mount, "/old"), "text");
    cr_assert_str_eq(sim_read_text(the_mount, to), "<ENOENT>");
    cr_assert_str_eq(fsck_text(), "");
}
