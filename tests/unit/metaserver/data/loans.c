/* Slices that a file of another partition points into. */
#include "client/trees/trees.h"
#include "format/room.h"
#include "metaserver/daemon/metaserver.h"
#include "metaserver/data/slices.h"
#include "metaserver/partition/tasks.h"
#include "tests/unit/support/files.h"
#include "tests/unit/support/story.h"

#define SIZE (100 * KIB)

static char *copy_path;
static struct opened files[2]; /* the source, and the copy, which has another primary */

static void begin(void)
{
    story_begin((struct sim_config){.seed = 1});
    write_noise(the_mount, "/source", 1, SIZE, O_SYNC);
    g_autofree char *folder = mkdir_apart("", "/");
    copy_path = g_strconcat(folder, "/copy", NULL);
    files[0] = rig_open(the_mount, "/source", O_RDONLY);
    files[1] = rig_open(the_mount, copy_path, O_WRONLY);
    sim_advance(sim, SECONDS(5));
}

static void end(void)
{
    story_end();
    g_free(copy_path);
}

TestSuite(loans, .init = begin, .fini = end);

static int do_copy(struct client *client, void *unused)
{
    struct client_range all = {files[0].file, 0, SIZE};
    int64_t done = client_share(files[1].file, 0, &all, 1);
    return done < 0 ? (int)done : done == SIZE ? 0 : -EIO;
}

static void expect_kept_just_for_the_copy(void)
{
    cr_assert_eq(rig_close(files[0]), 0);
    cr_assert_eq(rig_close(files[1]), 0);
    cr_assert_eq(sim_unlink(the_mount, "/source"), 0);
    sim_restart_servers(sim);
    sim_advance(sim, SECONDS(120));
    expect_noise(sim_mount(sim), copy_path, 1, SIZE);
    cr_assert_str_eq(fsck_text(), "");

    cr_assert_eq(sim_unlink(the_mount, copy_path), 0);
    sim_advance(sim, SECONDS(120));
    cr_assert_eq(count_keys(sim, KEY_SLICE, 0), 0);
    cr_assert_eq(count_keys(sim, KEY_PREPARED, 0) + count_keys(sim, KEY_COMMITTED, 0), 0);
}

Test(loans, a_slice_that_is_borrowed_twice_is_freed_with_its_last_user)
{
    cr_assert_eq(sim_call(the_mount, do_copy, NULL), 0);
    cr_assert_eq(count_keys(sim, KEY_PREPARED, 0), 1);
    cr_assert_eq(sim_call(the_mount, do_copy, NULL), 0);
    expect_kept_just_for_the_copy();
}

Test(loans, a_loan_whose_borrower_dies_before_it_decides_is_taken_back)
{
    struct sim_job job;
    drop_messages(&method_prepare, true);
    sim_begin(&job, the_mount, do_copy, NULL);
    await_drop();
    sim_crash(sim_primary(sim, files[1].ino));
    drop_messages(NULL, false);
    cr_assert(sim_await(&job, SECONDS(60)) && job.result == 0);
    expect_kept_just_for_the_copy();
}

Test(loans, a_loan_outlives_the_lender_that_prepared_it)
{
    cr_assert_eq(sim_call(the_mount, do_copy, NULL), 0);
    sim_crash(sim_primary(sim, files[0].ino));
    expect_kept_just_for_the_copy();
}

static int set_quota(struct client *client, void *bytes)
{
    Pb__Account account = PB__ACCOUNT__INIT;
    account.id = ROOT_INO;
    account.bytes_limit = *(uint64_t *)bytes;
    Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
    request.account = &account;
    request.set_bytes = true;
    return trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
}

/* Leaves the lender prepared, and the borrower waiting for a grant. */
static void begin_copy_without_room(struct sim_job *job, uint64_t quota)
{
    cr_assert_eq(sim_call(the_mount, set_quota, &quota), 0);
    sim_advance(sim, SECONDS(5));
    drop_messages(&method_room, false);
    sim_begin(job, the_mount, do_copy, NULL);
    cr_assert_not(sim_await(job, SECONDS(1)));
    cr_assert_eq(count_keys(sim, KEY_PREPARED, 0), 1);
}

/* A refusal takes a count, so that must not wait for the loan. */
Test(loans, a_borrower_over_its_quota_is_refused_after_its_lender_fails_over)
{
    struct sim_job job;
    begin_copy_without_room(&job, SIZE + SIZE / 2);
    sim_crash(sim_primary(sim, files[0].ino));
    drop_messages(NULL, false);
    cr_assert(sim_await(&job, SECONDS(120)));
    cr_assert_eq(job.result, -EDQUOT);
}

static int take_snapshot(struct client *client, void *unused)
{
    autofree_message(Pb__Snapshot) snapshot = NULL;
    return snapshot_take(client, ROOT_INO, span_of_text("now"), false, &snapshot);
}

Test(loans, a_borrower_that_waits_for_room_holds_no_snapshot_up)
{
    struct sim_job copying, taking;
    begin_copy_without_room(&copying, 3 * SIZE);
    sim_begin(&taking, sim_mount(sim), take_snapshot, NULL);
    cr_assert(sim_await(&taking, SECONDS(10)) && taking.result == 0);
    drop_messages(NULL, false);
    cr_assert(sim_await(&copying, SECONDS(60)) && copying.result == 0);
}

static void doubt_loans(struct op *op, Pb__Slice *slice, void *unused)
{
    slice_set_loan(op, slice, id_make(id_partition(files[1].ino), 77), true);
    slice_save(op, slice);
    for (size_t i = 0; i < slice->n_loans; i++) {
        Pb__Loan loan = PB__LOAN__INIT;
        loan.slice = slice->id;
        loan.ticket = slice->loans[i];
        uint8_t both[16];
        put_big_endian(both, loan.slice, 8);
        put_big_endian(both + 8, loan.ticket, 8);
        struct key key = key_task(STORED_CHECK_LOAN, 0, checksum(both, sizeof both) >> 1);
        op_put_message(op, &key, &loan);
    }
}

static int leave_half_made_loans(struct op *op, const void *unused)
{
    return slices_page(op, &(uint64_t){0}, 1, doubt_loans, NULL);
}

static void run_at_lender(void *lender)
{
    struct engine *engine = ((struct sim_node *)lender)->metaserver->engine;
    cr_assert_eq(op_run(engine, id_partition(files[0].ino), leave_half_made_loans, NULL), 0);
}

Test(loans, those_that_an_older_metaserver_left_in_doubt_are_kept_only_if_in_use)
{
    cr_assert_eq(sim_call(the_mount, do_copy, NULL), 0);
    sim_advance(sim, SECONDS(5));
    struct sim_node *lender = sim_primary(sim, files[0].ino);
    fiber_spawn(machine_env(lender->machine), run_at_lender, lender);
    sim_advance(sim, SECONDS(1));
    sim_crash(lender);
    expect_kept_just_for_the_copy();
}
