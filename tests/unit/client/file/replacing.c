/* Old or new, for a mount that outlives the cut: a file that has lost bytes replaces no other. */
#include "tests/unit/support/files.h"

enum { OLD = 1, NEW = 2, SIZE = 2 * PARK_BYTES_MAX };

static struct sim *sim;
static struct sim_node *writer;

/* Only "/conf" and an empty "/new" are on disk, and nothing more gets there unless it is synced. */
static void begin(void)
{
    struct config settings = config_defaults();
    settings.sync_period_ns = SECONDS(60);
    sim = sim_start(&(struct sim_config){.seed = 1, .settings = &settings});
    make_forgetful(sim->chunkservers);
    make_forgetful(sim->metaservers);
    writer = sim_mount(sim);
    cr_assert_eq(sim_create_file(writer, "/new"), 0);
    write_noise(writer, "/conf", OLD, SIZE, O_SYNC);
}

static void end(void)
{
    sim_destroy(sim);
}

TestSuite(replacing, .init = begin, .fini = end);

static void cut_power(GPtrArray *servers)
{
    for (guint i = 0; i < servers->len; i++)
        sim_cut_power(servers->pdata[i]);
}

static void cut_and_restart(GPtrArray *servers)
{
    cut_power(servers);
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(10));
}

static void expect_one_refusal(void)
{
    cr_assert_eq(sim_rename(writer, "/new", "/conf"), -EIO);
    expect_noise(writer, "/conf", OLD, SIZE);
    cr_assert_eq(sim_rename(writer, "/new", "/conf"), 0);
}

Test(replacing, a_loss_is_remembered_when_the_name_is_not)
{
    write_noise(writer, "/new", NEW, SIZE, 0);
    cr_assert_eq(sim_rename(sim_mount(sim), "/new", "/aside"), 0);
    cr_assert_eq(sim_rename(sim_mount(sim), "/aside", "/new"), 0);
    cut_and_restart(sim->chunkservers);
    expect_one_refusal();
}

Test(replacing, a_later_write_does_not_hide_a_loss)
{
    write_noise(writer, "/new", NEW, SIZE, 0);
    cut_and_restart(sim->chunkservers);
    cr_assert_eq(sim_write(writer, "/new", span_of_text("the rest"), O_APPEND), -EIO);
    expect_one_refusal();
}

Test(replacing, a_file_that_was_written_afresh_has_lost_nothing)
{
    write_noise(writer, "/new", NEW, SIZE, 0);
    cut_and_restart(sim->chunkservers);
    struct opened file = rig_open(writer, "/new", O_WRONLY | O_TRUNC);
    cr_assert_eq(rig_write(file, 0, span_of_text("afresh")), 0);
    cr_assert_eq(rig_close(file), 0);
    cr_assert_eq(sim_rename(writer, "/new", "/conf"), 0);
}

Test(replacing, an_fsync_after_the_close_reports_the_loss)
{
    write_noise(writer, "/new", NEW, SIZE, 0);
    cut_and_restart(sim->chunkservers);
    struct opened file = rig_open(writer, "/new", O_RDONLY);
    cr_assert_eq(rig_fsync(file), -EIO);
    cr_assert_eq(rig_close(file), 0);
    cr_assert_eq(rig_fsync(rig_open(writer, "/new", O_RDONLY)), -EIO);
    expect_one_refusal();
}

Test(replacing, another_mounts_writes_do_not_hide_a_loss)
{
    struct opened file = rig_open(writer, "/new", O_WRONLY);
    cr_assert_eq(rig_write(file, 0, span_of_text("mine")), 0);
    cr_assert_eq(rig_flush(file), 0);
    cut_and_restart(sim->metaservers);
    struct sim_node *other = sim_mount(sim);
    for (int i = 0; i < 3; i++)
        cr_assert_eq(sim_write(other, "/new", span_of_text("x"), O_APPEND), 0);
    cr_assert_str_eq(sim_read_text(other, "/new"), "xxx");
    cr_assert_eq(sim_rename(writer, "/new", "/conf"), -EIO);
    cr_assert_eq(rig_fsync(file), -EIO);
}

Test(replacing, a_write_that_outlasts_a_cut_is_no_loss)
{
    struct opened file = rig_open(writer, "/new", O_WRONLY);
    cr_assert_eq(rig_write(file, 0, span_of_text("mine")), 0);
    cr_assert_eq(rig_flush(file), 0);
    struct sim_node *other = sim_mount(sim);
    cr_assert_eq(sim_write(other, "/new", span_of_text("x"), O_APPEND | O_SYNC), 0);
    cut_and_restart(sim->metaservers);
    cr_assert_eq(sim_write(other, "/new", span_of_text("y"), O_APPEND), 0);
    cr_assert_eq(rig_fsync(file), 0);
}

static int do_replace(struct client *client, void *unused)
{
    return path_rename(client, "/new", "/conf", 0);
}

static void cut_under_the_rename_of_another_mount(GPtrArray *servers)
{
    struct sim_node *other = sim_mount(sim);
    cr_assert_eq(sim_stat(other, "/conf", NULL), 0);
    sim_advance(sim, SECONDS(1));
    write_noise(writer, "/new", NEW, SIZE, 0);
    cr_assert_eq(sim_stat(other, "/new", NULL), 0);
    cut_power(servers);
    struct sim_job rename;
    sim_begin(&rename, other, do_replace, NULL);
    sim_advance(sim, SECONDS(1));
    sim_restart_servers(sim);
    cr_assert(sim_await(&rename, SECONDS(60)));
    cr_assert_eq(rename.result, -EIO);
    expect_noise(other, "/conf", OLD, SIZE);
    cr_assert_eq(sim_rename(other, "/new", "/conf"), 0);
}

Test(replacing, another_mounts_rename_fails_if_the_bytes_are_lost_under_it)
{
    cut_under_the_rename_of_another_mount(sim->chunkservers);
}

Test(replacing, another_mounts_rename_fails_if_the_commit_is_lost_under_it)
{
    cut_under_the_rename_of_another_mount(sim->metaservers);
}

static int do_copy(struct client *client, void *argument)
{
    const struct opened *files = argument;
    struct client_range all = {files[0].file, 0, SIZE};
    return client_share(files[1].file, 0, &all, 1) == SIZE ? 0 : -EIO;
}

Test(replacing, a_copy_that_was_lost_replaces_no_other)
{
    struct opened files[] = {rig_open(writer, "/conf", O_RDONLY),
                             rig_open(writer, "/new", O_WRONLY)};
    cr_assert_eq(sim_call(writer, do_copy, files), 0);
    cr_assert_eq(rig_close(files[1]), 0);
    cut_and_restart(sim->metaservers);
    expect_one_refusal();
}

Test(replacing, a_rewrite_whose_truncation_was_lost_fails_at_its_close)
{
    struct opened file = rig_open(writer, "/conf", O_WRONLY | O_TRUNC);
    cut_and_restart(sim->metaservers);
    cr_assert_eq(rig_write(file, 0, span_of_text("over the old bytes")), 0);
    cr_assert_eq(rig_close(file), -EIO);
}

Test(replacing_late, a_file_whose_writes_were_dropped_replaces_no_other)
{
    struct config settings = config_defaults();
    settings.call_timeout_ns = SECONDS(10);
    settings.park_bytes = 0;
    sim = sim_start(&(struct sim_config){.seed = 1, .settings = &settings});
    writer = sim_mount(sim);
    write_noise(writer, "/conf", OLD, SIZE, O_SYNC);
    struct opened file = rig_open(writer, "/new", O_WRONLY);
    for (guint i = 0; i < sim->chunkservers->len; i++)
        sim_crash(sim_chunkserver(sim, i));
    cr_assert_eq(rig_write(file, MIB, span_of_text("doomed")), 0);
    cr_assert_eq(rig_close(file), -ETIMEDOUT); /* which no program hears as it exits */
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(10));
    expect_one_refusal();
    end();
}
