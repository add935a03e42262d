/* Refusals that the kernel normally makes first, but that a race between mounts brings here. */
#include <stdio.h>

#include "tests/unit/support/story.h"

static void set_up(void)
{
    story_begin((struct sim_config){.seed = 1});
    static const char *const directories[] = {"/a", "/a/b", "/a/b/c", "/empty", "/full"};
    for (size_t i = 0; i < G_N_ELEMENTS(directories); i++)
        cr_assert_eq(sim_mkdir(the_mount, directories[i]), 0);
    cr_assert_eq(sim_write(the_mount, "/a/b/file", span_of_text("one"), 0), 0);
    cr_assert_eq(sim_write(the_mount, "/full/file", span_of_text("two"), 0), 0);
}

TestSuite(names, .init = set_up, .fini = story_end);

static int rename_with(const char *from, const char *to, unsigned flags)
{
    struct renaming renaming = {from, to, flags};
    rename_begin(&renaming, sim_mount(sim));
    return rename_end(&renaming);
}

Test(names, a_refused_rename_gives_the_error_of_linux_and_changes_nothing)
{
    static const struct {
        const char *from, *to;
        unsigned flags;
        int error;
    } cases[] = {
        {"/a", "/a/b/c/inside", 0, EINVAL},
        {"/a/b/c", "/a", RENAME_EXCHANGE, EINVAL},
        {"/a/b/c", "/a", 0, ENOTEMPTY},
        {"/a/b/file", "/a", 0, ENOTEMPTY},
        {"/empty", "/full", 0, ENOTEMPTY},
        {"/empty", "/full/file", 0, ENOTDIR},
        {"/full/file", "/empty", 0, EISDIR},
        {"/full/file", "/a/b/file", RENAME_NOREPLACE, EEXIST},
        {"/full/file", "/a/none", RENAME_EXCHANGE, ENOENT},
        {"/full/none", "/a/new", 0, ENOENT},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        cr_assert_eq(rename_with(cases[i].from, cases[i].to, cases[i].flags), -cases[i].error,
                     "%s to %s", cases[i].from, cases[i].to);
    cr_assert_str_eq(sim_read_text(the_mount, "/a/b/file"), "one");
    cr_assert_str_eq(sim_read_text(the_mount, "/full/file"), "two");
    cr_assert_str_eq(fsck_text(), "");
}

Test(names, a_file_and_a_directory_trade_places)
{
    cr_assert_eq(rename_with("/full/file", "/a/b", RENAME_EXCHANGE), 0);
    cr_assert_str_eq(sim_read_text(the_mount, "/a/b"), "two");
    cr_assert_str_eq(sim_read_text(the_mount, "/full/file/file"), "one");
    cr_assert_str_eq(fsck_text(), "");
}

Test(names, a_rename_between_two_names_of_one_file_keeps_both)
{
    cr_assert_eq(sim_link(the_mount, "/a/b/file", "/empty/twin"), 0);
    cr_assert_eq(rename_with("/a/b/file", "/empty/twin", 0), 0);
    cr_assert_str_eq(sim_read_text(the_mount, "/a/b/file"), "one");
    cr_assert_eq(sim_unlink(the_mount, "/a/b/file"), 0);
    cr_assert_str_eq(sim_read_text(the_mount, "/empty/twin"), "one");
    cr_assert_str_eq(fsck_text(), "");
}

static int rename_into_no_partition(struct client *client, void *unused)
{
    return client_rename(client, ROOT_INO, span_of_text("empty"), id_make(60000, 1),
                         span_of_text("x"), 0);
}

Test(names, a_directory_of_no_partition_is_stale)
{
    cr_assert_eq(sim_call(the_mount, rename_into_no_partition, NULL), -ESTALE);
}
