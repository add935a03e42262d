#include "client/view/view.h"
#include "sim/cluster/paths.h"
#include "tests/unit/support/story.h"

TestSuite(drafts, .fini = story_end);

static int write_in_a_transaction(struct client *client, void *unused)
{
    struct client *view = transaction_begin(client, false);
    int error = path_make(view, "/new", S_IFDIR | 0755)
                    ?: path_write(view, "/new/file", span_of_text("text"), 0);
    if (!error)
        error = transaction_commit(view);
    view_release(view);
    return error;
}

Test(drafts, one_that_was_freed_before_its_client_heard_of_it_is_made_again)
{
    story_begin((struct sim_config){.seed = 1});
    cr_assert_eq(sim_create_file(the_mount, "/old"), 0);
    world_advance(sim->world, SECONDS(60)); /* a new server frees nothing */
    drop_messages(&method_create, true);
    struct sim_job job;
    sim_begin(&job, the_mount, write_in_a_transaction, NULL);
    cr_assert_not(sim_await(&job, SECONDS(10)));
    drop_messages(NULL, false);
    cr_assert(sim_await(&job, SECONDS(60)));
    cr_assert_eq(job.result, 0);
    cr_assert_str_eq(sim_read_text(the_mount, "/new/file"), "text");
    cr_assert_str_eq(fsck_text(), "");
}
