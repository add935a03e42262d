/* The data half of fsck finds what it should. */
#include <criterion/criterion.h>

#include "client/fsck/fsck.h"
#include "client/table.h"
#include "metaserver/data/slices.h"
#include "sim/cluster/verbs.h"

static const uint8_t zeros[100000];

struct story {
    struct sim *sim;
    struct sim_node *admin;
    uint64_t ino;
    op_handler *harm;
};

static struct story story_start(void)
{
    struct story story = {sim_start(&(struct sim_config){.seed = 1})};
    sim_restart(story.admin = sim_add(story.sim, SIM_ADMIN));
    cr_assert_eq(sim_write(story.admin, "/file", span_of(zeros, sizeof zeros), O_SYNC), 0);
    story.ino = sim_ino(story.admin, "/file");
    sim_advance(story.sim, SECONDS(10));
    return story;
}

static int run_fsck(struct client *client, void *argument)
{
    struct story *story = argument;
    struct fsck_report report;
    int error = fsck_run(machine_env(story->admin->machine), client->rpc, client_router(client),
                         NULL, NULL, &report);
    if (error)
        return error;
    g_ptr_array_add(report.problems, NULL);
    g_free(story->admin->text);
    story->admin->text = g_strjoinv("\n", (char **)report.problems->pdata);
    fsck_report_free(&report);
    return 0;
}

static const char *problems(struct story *story)
{
    cr_assert_eq(sim_call(story->admin, run_fsck, story), 0);
    return story->admin->text;
}

Test(fsck_data, it_names_files_that_are_short_of_copies_or_lost)
{
    struct story story = story_start();
    cr_assert_str_empty(problems(&story));
    sim_crash(sim_chunkserver(story.sim, 0));
    cr_assert_str_eq(problems(&story), "/file is short of copies: some of its data has 2 of 3");
    for (size_t i = 0; i < 3; i++)
        sim_wipe(sim_chunkserver(story.sim, i));
    sim_restart_servers(story.sim);
    sim_advance(story.sim, SECONDS(15));
    cr_assert_str_eq(problems(&story), "/file has lost data: no chunkserver holds it");
    sim_destroy(story.sim);
}

Test(fsck_data, a_copy_that_is_lost_in_a_restart_too_quick_to_be_missed_is_made_again)
{
    struct story story = {sim_start(&(struct sim_config){.seed = 2})};
    sim_restart(story.admin = sim_add(story.sim, SIM_ADMIN));
    struct sim_node *server = sim_chunkserver(story.sim, 0);
    cr_assert_eq(sim_write(story.admin, "/late", span_of(zeros, sizeof zeros), O_SYNC), 0);
    sim_crash(server);
    cr_assert_eq(machine_remove_file(server->machine, "slices/00000001"), 0);
    sim_restart(server);
    sim_advance(story.sim, SECONDS(20));
    cr_assert_str_empty(problems(&story));
    sim_destroy(story.sim);
}

static int write_and_stay(struct client *client, void *unused)
{
    struct client_file *file;
    int error = path_open(client, "/open", O_WRONLY | O_CREAT | O_SYNC, &file);
    return error ? error : client_write(file, 0, span_of(zeros, sizeof zeros));
}

Test(fsck_data, it_names_a_file_that_loses_a_copy_while_its_slice_has_a_writer)
{
    struct story story = story_start();
    struct sim_node *writer = sim_mount(story.sim);
    cr_assert_eq(sim_call(writer, write_and_stay, NULL), 0);
    sim_crash(writer);
    cr_assert_str_empty(problems(&story));
    sim_crash(sim_chunkserver(story.sim, 0));
    cr_assert(strstr(problems(&story), "/open is short of copies"));
    sim_destroy(story.sim);
}

static int remove_extent(struct op *op, const void *story)
{
    struct key key =
        key_numbered(KEY_INODE, ((const struct story *)story)->ino, SUBKEY_EXTENT, 100000);
    op_delete(op, &key);
    return 0;
}

static void remove_record(struct op *op, Pb__Slice *slice, void *context)
{
    struct key key = key_record(KEY_SLICE, slice->id);
    if (slice->n_owners)
        op_delete(op, &key);
}

static int remove_records(struct op *op, const void *story)
{
    return slices_page(op, &(uint64_t){0}, 100, remove_record, NULL);
}

static int add_piece(struct op *op, const void *story)
{
    struct key key = key_numbered(KEY_PARKED, id_make(op->partition, 1), SUBKEY_EXTENT, 5);
    op_put(op, &key, span_of_text("stray"));
    return 0;
}

static void mark_parked(struct op *op, Pb__Slice *slice, void *context)
{
    slice->parked = op_new_message(op, &pb__parked__descriptor);
    if (slice->n_owners)
        slice_save(op, slice);
}

static int park_without_bytes(struct op *op, const void *story)
{
    return slices_page(op, &(uint64_t){0}, 100, mark_parked, NULL);
}

static void do_harm(void *argument)
{
    struct story *story = argument;
    struct metaserver *primary = sim_primary(story->sim, story->ino)->metaserver;
    cr_assert_eq(op_run(primary->engine, id_partition(story->ino), story->harm, story), 0);
}

static void expect_after(op_handler *harm, const char *words)
{
    struct story story = story_start();
    story.harm = harm;
    cr_assert(
        machine_call(sim_primary(story.sim, story.ino)->machine, do_harm, &story, SECONDS(9)));
    const char *found = problems(&story);
    cr_assert(strstr(found, words), "fsck said: %s", found);
    sim_destroy(story.sim);
}

Test(fsck_data, it_finds_records_that_disagree)
{
    expect_after(remove_extent, "/file counts 1 extents but has 0");
    expect_after(remove_extent, "whose record says 100000");
    expect_after(remove_records, "has no record");
    expect_after(add_piece, "is not parked, but has keys as if it were");
    expect_after(park_without_bytes, "has 0 of 100000 parked bytes");
    expect_after(park_without_bytes, "is parked, but not listed as that");
}
