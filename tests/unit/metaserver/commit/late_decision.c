/* A coordinator that has the votes may wait for something which waits for its participants. */
#include "client/trees/trees.h"
#include "client/view/view.h"
#include "format/room.h"
#include "sim/cluster/paths.h"
#include "tests/unit/support/story.h"

#define USER 7

TestSuite(late_decision, .fini = story_end);

/* So small a quota leaves no server any room to spare. */
static int limit_the_user(struct client *client, void *unused)
{
    Pb__Account account = PB__ACCOUNT__INIT;
    account.kind = PB__ACCOUNT__KIND__USER;
    account.id = USER;
    account.files_limit = 1;
    Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
    request.account = &account;
    request.set_files = true;
    return trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
}

static int change(struct client *view, const char *path, struct client_setattr what)
{
    struct stat status;
    return path_stat(view, path, &status)
               ?: client_setattr(view, status.st_ino, &what, &(struct client_attr){0});
}

static int change_both(struct client *client, void *far)
{
    struct client *view = transaction_begin(client, false);
    int error = change(view, "/near", (struct client_setattr){.set_uid = true, .uid = USER})
                    ?: change(view, far, (struct client_setattr){.set_mode = true, .mode = 0700});
    if (!error)
        error = transaction_commit(view);
    view_release(view);
    return error;
}

Test(late_decision, one_that_needs_quota_is_made_though_a_participant_fails_over)
{
    for (uint64_t seed = 1; seed <= 3; seed++) {
        story_begin((struct sim_config){.seed = seed});
        cr_assert_eq(sim_create_file(the_mount, "/near"), 0);
        g_autofree char *far = mkdir_apart("", "/");
        struct sim_node *participant = sim_primary(sim, sim_ino(the_mount, far));
        cr_assert_eq(sim_call(the_mount, limit_the_user, NULL), 0);
        sim_advance(sim, SECONDS(5));

        /* Meanwhile the coordinator gives its grant back, and the bank cannot count. */
        drop_messages(&method_prepare, true);
        struct sim_job job;
        sim_begin(&job, the_mount, change_both, far);
        await_drop();
        sim_crash(participant);
        sim_advance(sim, SECONDS(3));
        drop_messages(NULL, false);

        cr_assert(sim_await(&job, SECONDS(30)), "the transaction hangs");
        cr_assert_eq(job.result, 0);
        struct stat status;
        cr_assert_eq(sim_stat(the_mount, "/near", &status), 0);
        cr_assert_eq(status.st_uid, USER);
        cr_assert_eq(sim_stat(the_mount, far, &status), 0);
        cr_assert_eq(status.st_mode & 0777, 0700);
        story_end();
    }
}
