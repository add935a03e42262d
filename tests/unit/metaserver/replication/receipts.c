/* Changes that the copies answer: what they cost, and what happens when a receipt does not come. */
#include "client/table.h"
#include "format/replication.h"
#include "format/session.h"
#include "metaserver/replication/state.h"
#include "tests/unit/support/story.h"

#define HOP_NS MICROSECONDS(100)
#define SYNC_NS MILLISECONDS(2)
#define AT_REST_NS MILLISECONDS(50) /* by then no ack is held back */

struct cost {
    uint64_t hops, syncs_in_a_row;
    uint64_t messages; /* but for acks */
    uint64_t acks, receipts, syncs;
};

static struct cost seen;
static uint64_t last_create; /* its call's number */
static struct machine *losing_receipts, *losing_heartbeats, *losing_appends;

static Pb__Envelope *envelope_in(GBytes *head)
{
    struct span packed;
    cr_assert(message_unseal(span_of_bytes(head), &packed));
    return message_unpack(&pb__envelope__descriptor, packed);
}

/* Counts all but what goes by the clock. */
static bool watch(void *context, struct machine *from, struct machine *to, GBytes *head,
                  GBytes *data)
{
    autofree_message(Pb__Envelope) envelope = envelope_in(head);
    uint32_t method = envelope->method;
    seen.acks += method == method_ack.number;
    seen.receipts += envelope->receipt != NULL;
    bool of_mount = from == the_mount->machine || to == the_mount->machine;
    seen.messages +=
        method == method_append.number || (of_mount && method != method_heartbeat.number);
    if (method == method_create.number)
        last_create = envelope->call;
    return !(envelope->receipt && from == losing_receipts) &&
           !(method == method_heartbeat.number && to == losing_heartbeats) &&
           !(method == method_append.number && to == losing_appends);
}

static struct sim_node *copy_at(size_t place)
{
    uint64_t id = map_partition(sim_map(sim), id_partition(ROOT_INO))->copies[place];
    return sim_find(sim, map_metaserver(sim_map(sim), id)->name);
}

static uint64_t count_syncs(void)
{
    uint64_t syncs = 0;
    for (guint i = 0; i < sim->metaservers->len; i++)
        if (sim_metaserver(sim, i)->metaserver)
            syncs += sim_metaserver(sim, i)->metaserver->replication->store->syncs;
    return syncs;
}

/* Every hop and every sync takes a fixed time, so the time of a call counts them. */
static void begin_with(uint32_t copies)
{
    struct config settings = config_defaults();
    settings.meta_copies = copies;
    story_begin(
        (struct sim_config){.seed = 1, .metaservers = MAX(copies, 3), .settings = &settings});
    *world_weather(sim->world) = (struct weather){HOP_NS, HOP_NS};
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct disk_model *disk = machine_disk(sim_metaserver(sim, i)->machine);
        *disk = (struct disk_model){0, SYNC_NS, disk->capacity_bytes, true, true};
    }
    sim_advance(sim, SECONDS(5));
    cr_assert_eq(sim_write(the_mount, "/first", span_of_text("one"), O_SYNC), 0);
    sim_advance(sim, SECONDS(5));
    world_set_filter(sim->world, watch, NULL);
}

static void begin(void)
{
    begin_with(3);
}

TestSuite(receipts, .fini = story_end);

static void expect_cost_on(struct sim_node *mount, sim_function *call, const char *path,
                           struct cost expected)
{
    uint64_t began_ns = world_now(sim->world), syncs = count_syncs();
    seen = (struct cost){0};
    cr_assert_eq(sim_call(mount, call, (void *)path), 0);
    uint64_t took_ns = world_now(sim->world) - began_ns;
    seen.syncs_in_a_row = took_ns / SYNC_NS;
    seen.hops = took_ns % SYNC_NS / HOP_NS;
    seen.syncs = count_syncs() - syncs;
    cr_expect(memcmp(&seen, &expected, sizeof seen) == 0,
              "%s: %lu hops, %lu syncs in a row, %lu messages, %lu acks, %lu receipts, %lu syncs",
              path, seen.hops, seen.syncs_in_a_row, seen.messages, seen.acks, seen.receipts,
              seen.syncs);
}

static void expect_cost(sim_function *call, const char *path, struct cost expected)
{
    expect_cost_on(the_mount, call, path, expected);
}

/* ---- Calls ---- */

static int create(struct client *client, void *path)
{
    return path_make(client, path, S_IFREG);
}

static int remove_file(struct client *client, void *path)
{
    return path_unlink(client, path);
}

static int change_mode(struct client *client, void *path)
{
    struct stat found;
    struct client_attr attr;
    struct client_setattr change = {.set_mode = true, .mode = 0600};
    return path_stat(client, path, &found) ?: client_setattr(client, found.st_ino, &change, &attr);
}

static int append(struct client *client, void *path)
{
    return path_write(client, path, span_of_text("more"), O_APPEND);
}

static int append_and_sync(struct client *client, void *path)
{
    return path_write(client, path, span_of_text("more"), O_APPEND | O_SYNC);
}

static int read_root(struct client *client, void *unused)
{
    autofree_message(Pb__Inode) root = NULL;
    return router_get_inode(client_router(client), ROOT_INO, NEVER, &root);
}

static int change_by(struct client *client, Pb__Route route)
{
    route.partition = id_partition(ROOT_INO);
    route.client = router_client_id(client_router(client));
    route.slot = 9;
    route.sequence = 1;
    Pb__SetAttrRequest body = PB__SET_ATTR_REQUEST__INIT;
    body.ino = ROOT_INO;
    route.own_leases = &(uint64_t){lease_key_inode(ROOT_INO)};
    route.n_own_leases = 1;
    link_id link = rpc_dial(client->rpc, copy_at(0)->node.address, LANE_CONTROL);
    struct rpc_request request = {&method_setattr, &body, .route = &route};
    return rpc_call(client->rpc, link, &request, SECONDS(1), NULL);
}

/* As the first release sends it. */
static int change_without_receipts(struct client *client, void *unused)
{
    return change_by(client, (Pb__Route)PB__ROUTE__INIT);
}

static int change_in_a_metaservers_name(struct client *client, void *unused)
{
    Pb__Route route = PB__ROUTE__INIT;
    route.takes_receipts = true;
    route.metaserver = copy_at(1)->metaserver->replication->id;
    return change_by(client, route);
}

/* ---- Costs ---- */

static const struct cost three_hops = {.hops = 3, .messages = 5, .receipts = 2};
static const struct cost four_hops = {.hops = 4, .messages = 4, .acks = 2};

Test(receipts, a_change_takes_three_hops_and_five_messages)
{
    begin();
    expect_cost(create, "/file", three_hops);
    expect_cost(change_mode, "/file", three_hops);
    expect_cost(append, "/file", three_hops);
    expect_cost(remove_file, "/file", three_hops);
    sim_advance(sim, AT_REST_NS);
    cr_expect_eq(seen.acks, 2, "one from each successor, for all of them");
    cr_expect_eq(seen.messages, 5, "the primary does not reply as well");
    cr_expect_eq(rpc_handlers_at_work(copy_at(0)->metaserver->runtime.rpc), 0);
}

Test(receipts, an_fsync_takes_three_hops_and_the_time_of_one_sync)
{
    begin();
    struct cost synced = {.hops = 3, .syncs_in_a_row = 1, .messages = 6, .receipts = 3, .syncs = 3};
    expect_cost(append_and_sync, "/first", synced);
}

Test(receipts, a_run_of_changes_takes_an_ack_for_each_32)
{
    begin();
    seen = (struct cost){0};
    for (int i = 0; i < 64; i++) {
        g_autofree char *path = g_strdup_printf("/%d", i);
        cr_assert_eq(sim_call(the_mount, create, path), 0);
    }
    cr_expect_eq(seen.messages, 64 * 5);
    cr_expect_eq(seen.acks, 2 * 2);
}

Test(receipts, two_copies_take_three_messages)
{
    begin_with(2);
    expect_cost(create, "/file", (struct cost){.hops = 3, .messages = 3, .receipts = 1});
}

Test(receipts, five_copies_take_three_hops_too)
{
    begin_with(5);
    expect_cost(create, "/file", (struct cost){.hops = 3, .messages = 9, .receipts = 4});
}

Test(receipts, a_single_copy_replies_itself)
{
    begin_with(1);
    expect_cost(create, "/file", (struct cost){.hops = 2, .messages = 2});
}

Test(receipts, only_the_reads_of_others_make_the_primary_ask_for_acks)
{
    begin();
    struct sim_node *other = sim_mount(sim);
    cr_assert_eq(sim_call(other, read_root, NULL), 0);
    expect_cost(create, "/file", three_hops);
    expect_cost(read_root, "its own read", (struct cost){.hops = 2, .messages = 2});
    expect_cost_on(other, read_root, "the first",
                   (struct cost){.hops = 4, .messages = 2, .acks = 2});
    expect_cost_on(other, read_root, "the second", (struct cost){.hops = 2});
    expect_cost(remove_file, "/file", three_hops);
}

Test(receipts, a_client_cannot_have_them_sent_to_a_metaserver)
{
    begin();
    expect_cost(change_in_a_metaservers_name, "/", three_hops);
}

/* ---- When the primary replies ---- */

Test(receipts, an_older_client_gets_a_reply)
{
    begin();
    expect_cost(change_without_receipts, "/", four_hops);
}

Test(receipts, beside_an_older_successor_the_primary_replies)
{
    begin();
    struct replication *primary = copy_at(0)->metaserver->replication;
    primary->partitions[id_partition(ROOT_INO)].successors[1]->peer->sends_receipts = false;
    expect_cost(create, "/file", four_hops);
}

Test(receipts, a_successor_that_does_not_hear_the_client_has_the_primary_reply)
{
    begin();
    losing_heartbeats = copy_at(2)->machine;
    sim_advance(sim, SECONDS(2));
    expect_cost(create, "/file", (struct cost){.hops = 6, .messages = 7, .acks = 3, .receipts = 1});
}

Test(receipts, a_lost_receipt_is_made_good_by_a_repeat)
{
    begin();
    losing_receipts = copy_at(2)->machine;
    uint64_t began_ns = world_now(sim->world);
    cr_assert_eq(sim_call(the_mount, append, "/first"), 0);
    cr_expect_eq((world_now(sim->world) - began_ns) / RPC_GAP_NS, 1, "after the first repeat");
    cr_expect_str_eq(sim_read_text(sim_mount(sim), "/first"), "onemore");
}

/* ---- What is not enough ---- */

static void expect_to_wait(struct sim_job *job, sim_function *call, const char *path,
                           uint64_t receipts)
{
    seen = (struct cost){0};
    sim_begin(job, the_mount, call, (void *)path);
    cr_assert_not(sim_await(job, SYNC_NS + 5 * HOP_NS));
    cr_expect_eq(seen.receipts, receipts);
}

static void expect_to_end(struct sim_job *job)
{
    cr_assert(sim_await(job, SIM_PATIENCE_NS));
    cr_expect_eq(job->result, 0);
}

Test(receipts, a_change_waits_for_every_successor_and_outlives_its_primary)
{
    begin();
    struct sim_job job;
    losing_appends = copy_at(2)->machine;
    expect_to_wait(&job, append, "/first", 1);
    sim_crash(copy_at(0));
    losing_appends = NULL;
    expect_to_end(&job);
    cr_expect_str_eq(sim_read_text(sim_mount(sim), "/first"), "onemore");
}

Test(receipts, none_is_sent_for_a_batch_that_the_primary_could_not_write)
{
    begin();
    struct sim_job job;
    machine_set_disk_fault(copy_at(0)->machine, DISK_READ_ONLY, ".");
    expect_to_wait(&job, create, "/file", 0);
    expect_to_end(&job);
}

Test(receipts, a_successor_that_could_not_write_sends_none)
{
    begin();
    struct sim_job job;
    machine_set_disk_fault(copy_at(1)->machine, DISK_READ_ONLY, ".");
    expect_to_wait(&job, create, "/file", 1);
    expect_to_end(&job);
}

Test(receipts, an_fsync_waits_for_the_primarys_disk_too)
{
    begin();
    struct sim_job job;
    machine_disk(copy_at(0)->machine)->sync_ns = MILLISECONDS(100);
    expect_to_wait(&job, append_and_sync, "/first", 2);
    expect_to_end(&job);
}

static void send_receipt(uint32_t place, uint32_t copies, uint64_t epoch)
{
    Pb__Stamp stamp = PB__STAMP__INIT;
    stamp.epoch = epoch;
    Pb__Envelope reply = PB__ENVELOPE__INIT;
    reply.call = last_create;
    reply.error = EMLINK;
    reply.stamp = &stamp;
    Pb__Receipt receipt = PB__RECEIPT__INIT;
    receipt.place = place;
    receipt.copies = copies;
    g_autoptr(GBytes) head = rpc_seal_receipt(&reply, &receipt);

    struct replication *sender = copy_at(1)->metaserver->replication;
    uint64_t client = router_client_id(client_router(the_mount->client));
    rpc_send_receipt(sender->runtime->rpc, sender->find_client(sender->find_client_context, client),
                     head);
    sim_advance(sim, 2 * HOP_NS);
}

Test(receipts, those_that_are_repeated_malformed_or_of_two_epochs_do_not_add_up)
{
    begin();
    struct sim_job job;
    machine_freeze(copy_at(0)->machine);
    expect_to_wait(&job, create, "/file", 0);
    send_receipt(1, 3, 7);
    send_receipt(1, 3, 7);
    send_receipt(0, 1, 7);
    send_receipt(40, 41, 7);
    send_receipt(2, 3, 8);
    send_receipt(1, 3, 7);
    cr_assert_not(job.done);
    send_receipt(1, 3, 8);
    cr_assert(job.done);
    cr_expect_eq(job.result, -EMLINK);
}
