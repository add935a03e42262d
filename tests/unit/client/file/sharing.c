/* Several mounts that write one file. */
#include "tests/unit/support/files.h"

enum { WRITERS = 3, RECORDS = 120, RECORD_BYTES = 50 };

static int append_records(struct client *client, void *argument)
{
    struct client_file *file;
    int error = path_open(client, "/log", O_WRONLY | O_APPEND, &file);
    if (error)
        return error;
    for (int i = 0; i < RECORDS && !error; i++) {
        uint8_t record[RECORD_BYTES];
        memset(record, GPOINTER_TO_INT(argument), sizeof record);
        record[1] = i;
        error = client_write(file, CLIENT_APPEND, span_of(record, sizeof record));
        if (!error && i % 3 == 0)
            error = client_flush(file);
    }
    return opened_close(file, error);
}

Test(sharing, appends_stay_whole_and_in_order_as_the_file_outgrows_inline)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *reader = sim_mount(sim);
    cr_assert_eq(sim_create_file(reader, "/log"), 0);
    struct sim_job jobs[WRITERS];
    for (int i = 0; i < WRITERS; i++)
        sim_begin(&jobs[i], sim_mount(sim), append_records, GINT_TO_POINTER(i));
    for (int i = 0; i < WRITERS; i++)
        cr_assert(sim_await(&jobs[i], SECONDS(60)) && jobs[i].result == 0);

    g_autoptr(GBytes) log = NULL;
    cr_assert_eq(sim_read(reader, "/log", &log), 0);
    struct span all = span_of_bytes(log);
    cr_assert_eq(all.size, (size_t)WRITERS * RECORDS * RECORD_BYTES);
    int next[WRITERS] = {0};
    for (const uint8_t *record = all.data; record < all.data + all.size; record += RECORD_BYTES) {
        cr_assert(record[0] < WRITERS && record[0] == record[RECORD_BYTES - 1]);
        cr_assert_eq(record[1], next[record[0]]++);
    }
    sim_destroy(sim);
}

Test(sharing, writers_to_different_ranges_do_not_undo_each_other)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    struct opened first = rig_open(sim_mount(sim), "/shared", O_RDWR);
    struct opened second = rig_open(sim_mount(sim), "/shared", O_RDWR);
    struct opened third = rig_open(sim_mount(sim), "/shared", O_RDWR);
    cr_assert_eq(rig_write(first, 0, span_of_text("aa")), 0);
    cr_assert_eq(rig_write(second, 4, span_of_text("bb")), 0);
    cr_assert_eq(rig_write(third, 2, span_of_text("cc")), 0);
    cr_assert_eq(rig_write(third, 9998, span_of_text("cc")), 0);
    cr_assert_eq(rig_close(first), 0);
    cr_assert_eq(rig_close(third), 0);
    cr_assert_eq(rig_close(second), 0);

    uint8_t expected[10000] = "aaccbb";
    expected[9998] = expected[9999] = 'c';
    expect_content(first.mount, "/shared", span_of(expected, sizeof expected));
    sim_destroy(sim);
}

Test(sharing, what_is_read_ahead_is_not_served_after_a_change)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 3});
    struct sim_node *writer = sim_mount(sim);
    write_noise(writer, "/file", 1, 4 * MIB, 0);
    struct opened reading = rig_open(sim_mount(sim), "/file", O_RDONLY);
    g_autoptr(GBytes) start = NULL;
    cr_assert_eq(rig_read(reading, 0, MIB, &start), 0);

    struct opened writing = rig_open(writer, "/file", O_WRONLY);
    cr_assert_eq(rig_write(writing, MIB, span_of_text("new")), 0);
    cr_assert_eq(rig_close(writing), 0);
    g_autoptr(GBytes) next = NULL;
    cr_assert_eq(rig_read(reading, MIB, MIB, &next), 0);
    cr_assert(memcmp(span_of_bytes(next).data, "new", 3) == 0);
    sim_destroy(sim);
}

Test(sharing, writes_are_committed_in_time_without_a_close)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY);
    cr_assert_eq(rig_write(file, 0, span_of_text("soon")), 0);
    sim_advance(sim, MILLISECONDS(1100));
    cr_assert_str_eq(sim_read_text(sim_mount(sim), "/file"), "soon");
    sim_destroy(sim);
}

static int set_a_label(struct client *client, void *file)
{
    return client_setxattr(client, ((struct opened *)file)->ino, span_of_text("user.label"),
                           span_of_text("x"), 0);
}

Test(sharing, a_chown_amid_writes_is_seen_at_once_with_or_without_xattrs)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 20});
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY);
    struct opened other = rig_open(sim_mount(sim), "/file", O_RDONLY);
    g_autoptr(GBytes) content = noise(1, 4 * 3000);
    for (uint32_t i = 0; i < 4; i++) {
        if (i == 2)
            cr_assert_eq(sim_call(file.mount, set_a_label, &file), 0);
        struct span part = span_of(span_of_bytes(content).data + 3000 * (size_t)i, 3000);
        cr_assert_eq(rig_write(file, 3000 * (size_t)i, part), 0);
        struct client_setattr change = {
            .set_uid = true, .uid = 10 + i, .set_gid = true, .gid = 20 + i};
        cr_assert_eq(rig_setattr(file, change), 0);
        struct stat seen = rig_stat(other);
        cr_assert(seen.st_uid == 10 + i && seen.st_gid == 20 + i);
    }
    cr_assert_eq(rig_close(file), 0);
    expect_content(other.mount, "/file", span_of_bytes(content));
    sim_destroy(sim);
}

static int make_private(struct client *client, void *file)
{
    struct client_setattr change = {.set_mode = true, .mode = 0600};
    return client_setattr(client, ((struct opened *)file)->ino, &change, NULL);
}

Test(sharing, an_interrupted_chmod_does_not_come_back_with_the_commit)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 21});
    sim->config.park_bytes = 0;
    struct opened file = rig_open(sim_mount(sim), "/file", O_WRONLY);
    struct opened other = rig_open(sim_mount(sim), "/file", O_RDONLY);
    g_autoptr(GBytes) content = noise(1, 32 * KIB);
    cr_assert_eq(rig_write(file, 0, span_of_bytes(content)), 0);
    machine_freeze(sim_chunkserver(sim, 0)->machine);
    struct sim_job job;
    sim_begin(&job, file.mount, make_private, &file);
    cr_assert_not(sim_await(&job, MILLISECONDS(500)));
    fiber_interrupt(job.fiber);
    cr_assert(sim_await(&job, SECONDS(1)) && job.result == -EINTR);

    cr_assert_eq(rig_setattr(other, (struct client_setattr){.set_mode = true, .mode = 0444}), 0);
    cr_assert_eq(rig_close(file), 0);
    cr_assert_eq(rig_stat(file).st_mode, S_IFREG | 0444);
    expect_content(other.mount, "/file", span_of_bytes(content));
    sim_destroy(sim);
}
