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

struct moving {
    const char *file, *from, *to;
    bool writes;
};

static int move_and_fsync(struct client *client, void *argument)
{
    const struct moving *moving = argument;
    struct client_file *file;
    int error = path_open(client, moving->file, O_RDWR, &file);
    if (error)
        return error;
    error = path_rename(client, moving->from, moving->to, 0);
    if (!error && moving->writes)
        error = client_write(file, 0, span_of_text("x"));
    return opened_close(file, error ?: client_fsync(file));
}

static const char *mkdir_in_partition_of(const char *like)
{
    for (;;) {
        const char *path = mkdir_beside(on[0], like);
        if (id_partition(sim_ino(the_mount, path)) == id_partition(sim_ino(the_mount, like)))
            return path;
    }
}

/* With nothing to write, with a write, and for a file's second name. */
Test(foundations, so_does_an_fsync_that_outruns_the_notice)
{
    for (int variant = 0; variant < 3; variant++) {
        const char *from = mkdir_beside(on[0], on[2]), *to = in(mkdir_beside(on[1], on[1]), "to");
        const char *born_in = variant == 2 ? mkdir_in_partition_of(from) : from;
        sync_server_of(born_in);
        if (born_in != from)
            cr_assert_eq(sim_link(the_mount, in(born_in, "synced"), in(from, "synced")), 0);
        sim_advance(sim, SECONDS(100));

        drop_messages(&method_finish, false);
        struct moving moving = {in(from, "synced"), from, to, variant == 1};
        cr_assert_eq(sim_call(the_mount, move_and_fsync, &moving), 0);
        drop_messages(NULL, false);
        cut_power_and_return();
        cr_assert_str_eq(sim_read_text(the_mount, in(to, "synced")), "x", "variant %d", variant);
        cr_assert_str_eq(fsck_text(), "");
    }
}

static struct sim_node *cut_power_and_keep_off(const char *directory)
{
    struct sim_node *absent = server_of(directory);
    absent->retired = true;
    cut_power_and_return();
    return absent;
}

static void bring_back(struct sim_node *absent)
{
    absent->retired = false;
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(200));
}

Test(foundations, a_move_that_is_redone_late_puts_no_directory_below_itself)
{
    const char *outer = mkdir_beside(on[0], on[0]), *inner = mkdir_beside(outer, on[2]);
    const char *leaf = mkdir_beside(on[1], on[1]);
    sync_server_of(outer);
    sim_advance(sim, SECONDS(100));
    cr_assert_eq(sim_rename(the_mount, leaf, in(inner, "leaf")), 0);
    sync_server_of(inner);

    struct sim_node *absent = cut_power_and_keep_off(on[2]);
    cr_assert_eq(sim_rename(the_mount, outer, in(leaf, "outer")), 0);
    bring_back(absent);
    cr_assert_str_eq(fsck_text(), "");
    cr_assert_str_eq(sim_read_text(the_mount, in(leaf, "outer/synced")), "x");
}

/* Moves on[0]'s file "synced" to "second" in the directory, and on to on[2]'s "third". The
 * directory's server has only its prepare on disk, and the coordinator has nothing. */
static void move_through(const char *landing)
{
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
}

Test(foundations, a_part_whose_outcome_only_an_absent_server_knows_holds_nobody_up)
{
    const char *landing = mkdir_beside(on[1], on[1]);
    move_through(landing);
    struct sim_node *absent = cut_power_and_keep_off(on[2]);
    cr_assert_eq(sim_create_file(the_mount, in(landing, "meanwhile")), 0);
    cr_assert_str_eq(sim_read_text(the_mount, in(on[0], "synced")), "x");

    bring_back(absent);
    cr_assert_str_eq(sim_read_text(the_mount, in(on[2], "third")), "x");
    cr_assert_eq(sim_stat(the_mount, in(on[0], "synced"), NULL), -ENOENT);
    cr_assert_eq(sim_stat(the_mount, in(landing, "second"), NULL), -ENOENT);
    cr_assert_str_eq(fsck_text(), "");
}

/* Or the part would be redone first, and leave no place for what came after its locks had gone. */
Test(foundations, a_second_cut_does_not_take_such_a_part_off_the_shelf)
{
    const char *landing = mkdir_beside(on[1], on[1]);
    move_through(landing);
    struct sim_node *absent = cut_power_and_keep_off(on[2]);
    cr_assert_eq(sim_create_file(the_mount, in(on[0], "other")), 0);
    cr_assert_eq(sim_rename(the_mount, in(on[0], "other"), in(landing, "second")), 0);
    cr_assert_eq(sim_write(the_mount, in(on[0], "last"), span_of_text("x"), O_SYNC), 0);

    absent->retired = false;
    cut_power_and_return();
    sim_advance(sim, SECONDS(200));
    cr_assert_eq(sim_stat(the_mount, in(landing, "second"), NULL), 0);
    cr_assert_str_eq(sim_read_text(the_mount, in(on[2], "third")), "x");
    cr_assert_str_eq(fsck_text(), "");
}
