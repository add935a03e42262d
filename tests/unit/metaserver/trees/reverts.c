/* Stories of trees that are restored to a snapshot. */
#include <criterion/criterion.h>
#include <inttypes.h>

#include "client/trees/trees.h"
#include "client/view/view.h"
#include "sim/cluster/verbs.h"

static int make_tree(struct client *client, void *tree)
{
    autofree_message(Pb__Snapshot) taken = NULL;
    uint64_t ino = *(uint64_t *)tree;
    return client_tree_create(client, ino)
               ?: snapshot_take(client, ino, span_of_text("empty"), false, &taken);
}

static int restore(struct client *client, void *tree)
{
    autofree_message(Pb__Revert) outcome = NULL;
    return snapshot_revert(client, &(struct client_credentials){0}, *(uint64_t *)tree,
                           span_of_text("empty"), span_of_text("kept"), &outcome)
               ?: -(int)outcome->error;
}

static int make_file(struct client *client, void *path)
{
    return path_make(client, path, S_IFREG | 0644);
}

static int find_kept_file(struct client *client, void *tree)
{
    uint32_t generation;
    int error = snapshot_find(client, *(uint64_t *)tree, span_of_text("kept"), &generation);
    if (error)
        return error;
    struct client *view = snapshot_view(client, *(uint64_t *)tree, generation);
    struct stat status;
    error = path_stat(view, "/file", &status);
    view_release(view);
    return error;
}

/* Returns false if the first restore was over before the crash. */
static bool crash_with_two_restores(uint64_t delay_ns)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *mount = sim_mount(sim), *writer = sim_mount(sim);
    cr_assert_eq(sim_mkdir(mount, "/a") ?: sim_mkdir(mount, "/b"), 0);
    uint64_t a = sim_ino(mount, "/a"), b = sim_ino(mount, "/b");
    uint64_t first = MAX(a, b), second = MIN(a, b);
    char *path = first == a ? "/a/file" : "/b/file";
    cr_assert_eq(sim_call(mount, make_tree, &a) ?: sim_call(mount, make_tree, &b), 0);

    struct sim_job jobs[3];
    sim_begin(&jobs[0], mount, restore, &first);
    sim_advance(sim, MILLISECONDS(12));
    sim_begin(&jobs[1], mount, restore, &second);
    bool under_way = !sim_await(&jobs[0], delay_ns);
    sim_crash(sim_primary(sim, ROOT_INO));
    sim_begin(&jobs[2], writer, make_file, path);
    for (size_t i = 0; i < G_N_ELEMENTS(jobs); i++)
        cr_assert(sim_await(&jobs[i], SECONDS(60)) && jobs[i].result == 0);
    cr_assert(sim_stat(mount, path, NULL) == 0 || sim_call(mount, find_kept_file, &first) == 0,
              "lost by a crash after %" PRIu64 " ns", delay_ns);
    sim_destroy(sim);
    return under_way;
}

Test(reverts, a_file_is_in_the_tree_or_in_what_was_kept_although_another_restore_waits)
{
    for (uint64_t delay_ns = 0; crash_with_two_restores(delay_ns);)
        delay_ns += MILLISECONDS(1);
}
