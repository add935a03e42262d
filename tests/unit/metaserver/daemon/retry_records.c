/* The stored replies of clients that are long gone do not pile up. */
#include "metaserver/partition/retry.h"
#include "tests/unit/support/files.h"

enum { OLD_CLIENTS = 1200 }; /* more than one op of the sweep looks at */

/* Of clients that never show up. The last is not old. */
static int put_records(struct op *op, const void *unused)
{
    Pb__RetryRecord record = retry_record(op, 0, span_of(NULL, 0));
    retry_stage(op, OLD_CLIENTS + 1, 0, &record);
    record.written_sec -= 2 * 24 * 3600;
    for (uint64_t client = 1; client <= OLD_CLIENTS; client++)
        retry_stage(op, client, 0, &record);
    return 0;
}

static void plant(void *node)
{
    op_run(((struct sim_node *)node)->metaserver->engine, 0, put_records, NULL);
}

Test(retry_records, only_old_ones_of_clients_that_are_gone_are_swept_away)
{
    struct sim *sim =
        sim_start(&(struct sim_config){.seed = 1, .metaservers = 1, .chunkservers = 1});
    struct sim_node *server = sim_metaserver(sim, 0);
    size_t before = count_keys(sim, KEY_RETRY, 0);
    cr_assert(machine_call(server->machine, plant, server, SECONDS(10)));

    /* A client's silence counts from when the server first looks for it. */
    sim_advance(sim, SECONDS(3660));
    cr_assert_eq(count_keys(sim, KEY_RETRY, 0), before + OLD_CLIENTS + 1);
    sim_advance(sim, SECONDS(3660));
    cr_assert_eq(count_keys(sim, KEY_RETRY, 0), before + 1);
    sim_destroy(sim);
}
