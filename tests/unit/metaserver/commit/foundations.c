/* Changes across partitions that build on unsynced ones. Only one server syncs before each cut. */
#include "tests/unit/support/story.h"

/* A directory on each server, made long ago; the first is on the root's. */
static const char *on[3];

static struct sim_node *server_of(const char *path)
{
    return sim_primary(sim, sim_ino(the_mount, path));
}

static const char *in(const char *directory, const char *name)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    return g_intern_string(path);
}

/* Makes a new directory that lives on the same server as `like`. */
static const char *mkdir_beside(const char *parent, const char *like)
{
    static int number;
    for (;;) {
        g_autofree char *name = g_strdup_printf("n%d", number++);
        cr_assert_eq(sim_mkdir(the_mount, in(parent, name)), 0);
        if (server_of(in(parent, name)) == server_of(like))
            return in(parent, name);
    }
}

static void begin(void)
{
    story_begin_with_single_copies(1);
    on[0] = mkdir_beside("/", "/");
    for (size_t found = 1; found < 3;) {
        g_autofree char *path = mkdir_apart("", "/");
        if (found == 1 || server_of(path) != server_of(on[1]))
            on[found++] = g_intern_string(path);
    }
    sim_advance(sim, SECONDS(100));
}

TestSuite(foundations, .init = begin, .fini = story_end);

static void sync_server_of(const char *directory)
{
    cr_assert_eq(sim_write(the_mount, in(directory, "synced"), span_of_text("x"), O_SYNC), 0);
}

/* Shows that the changes before it have not made the server sync. */
static void leave_a_witness(const char *directory)
{
    cr_assert_eq(sim_create_file(the_mount, in(directory, "witness")), 0);
}

static void expect_tail_lost(const char *directory)
{
    cr_assert_eq(sim_stat(the_mount, in(directory, "witness"), NULL), -ENOENT);
    cr_assert_str_eq(fsck_text(), "");
}

Test(foundations, an_fsync_below_new_directories_saves_them_all)
{
    leave_a_witness(on[0]);
    leave_a_witness(on[1]);
    const char *deep = mkdir_beside(mkdir_beside(mkdir_beside(on[0], on[1]), on[0]), on[2]);
    sync_server_of(deep);
    cut_power_and_return();
    cr_assert_str_eq(sim_read_text(the_mount, in(deep, "synced")), "x");
    expect_tail_lost(on[0]);
    expect_tail_lost(on[1]);
}

Test(foundations, a_new_file_that_was_moved_twice_is_made_again)
{
    leave_a_witness(on[0]);
    cr_assert_eq(sim_create_file(the_mount, in(on[0], "first")), 0);
    cr_assert_eq(sim_rename(the_mount, in(on[0], "first"), in(on[1], "second")), 0);
    cr_assert_eq(sim_rename(the_mount, in(on[1], "second"), in(on[2], "third")), 0);
    sync_server_of(on[2]);
    cut_power_and_return();
    cr_assert_eq(sim_stat(the_mount, in(on[2], "third"), NULL), 0);
    cr_assert_eq(sim_stat(the_mount, in(on[1], "second"), NULL), -ENOENT);
    expect_tail_lost(on[0]);
}

/* Too many removals to carry make the directory's partition sync. */
Test(foundations, a_directory_is_emptied_again_before_it_is_removed_again)
{
    for (int files = 5; files <= 500; files *= 100) {
        const char *directory = mkdir_beside(on[0], on[1]);
        for (int pass = 0; pass < 2; pass++) {
            sync_server_of(on[1]);
            leave_a_witness(pass ? on[1] : directory);
            for (int i = 0; i < files; i++) {
                g_autofree char *name = g_strdup_printf("%d", i);
                cr_assert_eq((pass ? sim_unlink : sim_create_file)(the_mount, in(directory, name)),
                             0);
            }
        }
        cr_assert_eq(sim_unlink(the_mount, in(directory, "witness")), 0);
        cr_assert_eq(sim_rmdir(the_mount, directory), 0);
        sync_server_of(on[0]);
        cut_power_and_return();
        cr_assert_eq(sim_stat(the_mount, directory, NULL), -ENOENT);
        cr_assert_eq(sim_stat(the_mount, in(on[1], "witness"), NULL), files == 5 ? -ENOENT : 0);
        cr_assert_str_eq(fsck_text(), "");
    }
}

Test(foundations, an_fsync_in_a_directory_that_was_moved_saves_the_move)
{
    leave_a_witness(on[0]);
    const char *from = mkdir_beside(on[0], on[2]), *to = in(mkdir_beside(on[1], on[1]), "moved");
    cr_assert_eq(sim_rename(the_mount, from, to), 0);
    sync_server_of(to);
    cut_power_and_return();
    cr_assert_str_eq(sim_read_text(the_mount, in(to, "synced")), "x");
    expect_tail_lost(on[0]);
}

Test(foundations, so_does_an_fsync_of_a_file_there_that_lives_elsewhere)
{
    const char *from = mkdir_beside(on[0], on[1]), *to = in(on[1], "moved");
    sync_server_of(on[2]);
    cr_assert_eq(sim_rename(the_mount, in(on[2], "synced"), in(from, "synced")), 0);
    cr_assert_eq(sim_rename(the_mount, from, to), 0);
    sync_server_of(to);
    cut_power_and_return();
    cr_assert_str_eq(sim_read_text(the_mount, in(to, "synced")), "x");
    cr_assert_str_eq(fsck_text(), "");
}

/* One server has only its prepare on disk, the coordinator has nothing, and the third stays off. */
Test(foundations, a_part_whose_outcome_only_an_absent_server_knows_holds_nobody_up)
{
    const char *landing = mkdir_beside(on[1], on[1]);
    sync_server_of(on[1]);
    sync_server_of(on[0]);
    drop_messages(&method_prepare, true);
    struct renaming renaming = {in(on[0], "synced"), in(landing, "second")};
    rename_begin(&renaming, the_mount);
    await_drop();
    sync_server_of(on[1]);
    drop_messages(NULL, false);
    cr_assert_eq(rename_end(&renaming), 0);
    cr_assert_eq(sim_rename(the_mount, renaming.to, in(on[2], "third")), 0);
    sync_server_of(on[2]);

    struct sim_node *absent = server_of(on[2]);
    absent->retired = true;
    cut_power_and_return();
    cr_assert_eq(sim_create_file(the_mount, in(landing, "meanwhile")), 0);
    cr_assert_str_eq(sim_read_text(the_mount, renaming.from), "x");

    absent->retired = false;
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(200));
    cr_assert_str_eq(sim_read_text(the_mount, in(on[2], "third")), "x");
    cr_assert_eq(sim_stat(the_mount, renaming.from, NULL), -ENOENT);
    cr_assert_eq(sim_stat(the_mount, renaming.to, NULL), -ENOENT);
    cr_assert_str_eq(fsck_text(), "");
}
