/* The messages that cross the network for each change of names, as docs/reference/performance.md
 * has them. */
#include "format/replication.h"
#include "tests/unit/support/story.h"

enum { CALLS = 200 };

static uint64_t messages;

/* Leaves out heartbeats, leases and the rest that go by the clock. */
static bool count_message(void *context, struct machine *from, struct machine *to, GBytes *head,
                          GBytes *data)
{
    static const struct rpc_method *const counted[] = {
        &method_lookup, &method_getattr, &method_list,   &method_create, &method_remove,
        &method_rename, &method_prepare, &method_finish, &method_append, &method_ack};
    struct span bytes = span_of_bytes(head);
    autofree_message(Pb__Envelope) envelope =
        message_unpack(&pb__envelope__descriptor, span_of(bytes.data + 8, bytes.size - 8));
    for (size_t i = 0; i < G_N_ELEMENTS(counted); i++)
        messages += envelope->method == counted[i]->number;
    return true;
}

static char *far;

static int rename_far(struct sim_node *on, const char *path)
{
    g_autofree char *to = g_strconcat(far, path, NULL);
    return sim_rename(on, path, to);
}

static double messages_per_call(int (*call)(struct sim_node *, const char *))
{
    sim_advance(sim, SECONDS(5));
    messages = 0;
    for (int i = 0; i < CALLS; i++) {
        g_autofree char *path = g_strdup_printf("/%d", i);
        cr_assert_eq(call(the_mount, path), 0);
    }
    return (double)messages / CALLS;
}

static void expect_cost(int (*call)(struct sim_node *, const char *), double least, double most)
{
    double cost = messages_per_call(call);
    cr_expect(cost >= least && cost <= most, "%.2f messages a call, not %.1f to %.1f", cost, least,
              most);
}

Test(costs, a_change_takes_one_round_in_a_partition_and_two_across)
{
    story_begin((struct sim_config){.seed = 1});
    far = mkdir_apart("", "/");
    world_set_filter(sim->world, count_message, NULL);

    expect_cost(sim_create_file, 5, 5.2);
    expect_cost(sim_unlink, 5, 5.2);
    expect_cost(sim_create_file, 5, 5.2);
    expect_cost(rename_far, 13, 13.5);
    expect_cost(sim_mkdir, 10, 14.5);
    g_free(far);
    story_end();
}
