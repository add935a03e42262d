/* After a power cut one server stays off. It alone has saved a change that it shares with the root.
 */
#include <inttypes.h>

#include "tests/unit/support/story.h"

static char *far;
static struct sim_node *absent;

static void end(void)
{
    g_clear_pointer(&far, g_free);
    story_end();
}

TestSuite(absent_participant, .fini = end);

static const char *in_far(const char *name)
{
    g_autofree char *path = g_build_filename(far, name, NULL);
    return g_intern_string(path);
}

static void begin(void)
{
    story_begin_with_single_copies(1);
    cr_assert_eq(sim_write(the_mount, "/old", span_of_text("old"), O_SYNC), 0);
    far = mkdir_apart("", "/");
    absent = sim_primary(sim, sim_ino(the_mount, far));
}

static void sync_both(void)
{
    cr_assert_eq(sim_write(the_mount, "/synced", span_of_text("x"), O_SYNC), 0);
    cr_assert_eq(sim_write(the_mount, in_far("synced"), span_of_text("x"), O_SYNC), 0);
}

static void cut_and_start_the_others(void)
{
    absent->retired = true;
    cut_power_and_return();
    cr_assert_eq(sim_stat(the_mount, "/", NULL), 0);
}

static void save_far_and_cut(void)
{
    cr_assert_eq(sim_write(the_mount, in_far("kept"), span_of_text("kept"), O_SYNC), 0);
    cut_and_start_the_others();
}

static void bring_it_back(void)
{
    absent->retired = false;
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(150));
    cr_assert_str_eq(fsck_text(), "");
}

Test(absent_participant, the_others_serve_and_redo_their_part_when_it_is_back)
{
    for (int cuts = 1; cuts <= 2; cuts++) {
        begin();
        save_far_and_cut();
        if (cuts == 2)
            cut_and_start_the_others();
        cr_assert_eq(sim_stat(the_mount, far, NULL), -ENOENT, "the root's tail was not lost");
        cr_assert_eq(sim_rename(the_mount, "/old", "/new"), 0);
        bring_it_back();
        cr_assert_str_eq(sim_read_text(the_mount, in_far("kept")), "kept");
        cr_assert_str_eq(sim_read_text(the_mount, "/new"), "old");
        end();
    }
}

Test(absent_participant, a_name_that_was_taken_meanwhile_costs_neither_file)
{
    begin();
    g_autofree char *kept =
        g_strdup_printf("%s.recovered-%" PRIx64 "/kept", far, sim_ino(the_mount, far));
    save_far_and_cut();
    cr_assert_eq(sim_write(the_mount, far, span_of_text("newer"), 0), 0);
    bring_it_back();
    cr_assert_str_eq(sim_read_text(the_mount, far), "newer");
    cr_assert_str_eq(sim_read_text(the_mount, kept), "kept");
}

Test(absent_participant, a_file_that_was_moved_again_meanwhile_stays_where_it_was_put_last)
{
    for (int removed = 0; removed < 2; removed++) {
        begin();
        sync_both();
        cr_assert_eq(sim_rename(the_mount, "/old", in_far("moved")), 0);
        save_far_and_cut();
        cr_assert_eq(
            removed ? sim_unlink(the_mount, "/old") : sim_rename(the_mount, "/old", "/new"), 0);
        bring_it_back();
        cr_assert_str_eq(sim_read_text(the_mount, in_far("moved")), "<ENOENT>");
        cr_assert_str_eq(sim_read_text(the_mount, "/new"), removed ? "<ENOENT>" : "old");
        end();
    }
}

Test(absent_participant, a_file_whose_directory_was_removed_meanwhile_is_found_in_the_root)
{
    begin();
    g_autofree char *near = NULL;
    for (int i = 0;
         !near || sim_primary(sim, sim_ino(the_mount, near)) != sim_primary(sim, ROOT_INO);) {
        g_free(near);
        near = g_strdup_printf("/near-%d", i++);
        cr_assert_eq(sim_mkdir(the_mount, near), 0);
    }
    cr_assert_eq(sim_write(the_mount, in_far("file"), span_of_text("file"), 0), 0);
    g_autofree char *moved = g_strconcat(near, "/file", NULL);
    g_autofree char *found =
        g_strdup_printf("/file.recovered-%" PRIx64, sim_ino(the_mount, in_far("file")));
    sync_both();
    cr_assert_eq(sim_rename(the_mount, in_far("file"), moved), 0);
    save_far_and_cut();
    cr_assert_eq(sim_rmdir(the_mount, near), 0);
    bring_it_back();
    cr_assert_str_eq(sim_read_text(the_mount, found), "file");
}
