/* The rules of the map, one at a time, on the first partition of four servers. */
#include <criterion/criterion.h>
#include <errno.h>

#include "metaserver/membership/next_map.h"

static Pb__Map *map;
static Pb__Partition *partition;
static uint64_t a, b, c, spare; /* the partition's copies, and the server that has none */

static void settle(void)
{
    next_map_normalize(map, 3);
    map->version++;
}

static void start(uint64_t id, uint64_t boot)
{
    autofree_message(Pb__Metaserver) server = message_copy(next_map_metaserver(map, id));
    server->incarnation = ++server->run;
    server->boot = boot;
    next_map_register(map, server, 0);
    settle();
}

static void fail(uint64_t id)
{
    next_map_mark_down(map, id, "");
    settle();
}

static void set_up(void)
{
    static char *const names[] = {"one", "two", "three", "four"};
    Pb__Metaserver servers[4];
    const Pb__Metaserver *founders[4];
    for (size_t i = 0; i < 4; i++) {
        pb__metaserver__init(&servers[i]);
        servers[i].id = i + 1;
        servers[i].name = servers[i].address = names[i];
        founders[i] = &servers[i];
    }
    map = next_map_found(&(struct founding){1, 1, 8, 3, founders, 4});
    for (uint64_t id = 1; id <= 4; id++)
        start(id, 1);
    partition = map->partitions[0];
    a = partition->copies[0];
    b = partition->copies[1];
    c = partition->copies[2];
    spare = 10 - a - b - c;
}

static void tear_down(void)
{
    message_free(map);
}

TestSuite(rules, .init = set_up, .fini = tear_down);

#define IDS(...) (uint64_t[]){__VA_ARGS__}, sizeof((uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t)

static bool copies_are(const uint64_t *ids, size_t count)
{
    return partition->n_copies == count && memcmp(partition->copies, ids, count * sizeof *ids) == 0;
}

static int apply(Pb__Command command)
{
    g_autofree char *why = NULL;
    command.base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&pb__command__descriptor);
    int error = next_map_apply(map, &command, &why);
    cr_assert_eq(!error, !why);
    settle();
    return error;
}

/* Zeros in `command` and `change` stand for what a well-informed primary would send. */
static int propose(Pb__SetCopies command, Pb__PartitionChange change, uint64_t *ids, size_t count)
{
    change.epoch = change.epoch ?: partition->epoch;
    change.copies = ids;
    change.n_copies = count;
    command.server = command.server ?: partition->copies[0];
    command.incarnation =
        command.incarnation ?: next_map_metaserver(map, command.server)->incarnation;
    command.map_version = command.map_version ?: map->version;
    command.changes = (Pb__PartitionChange *[]){&change};
    command.n_changes = 1;
    return apply((Pb__Command){.kind_case = PB__COMMAND__KIND_SET_COPIES, .set_copies = &command});
}

static void set_copies(Pb__PartitionChange change, uint64_t *ids, size_t count)
{
    cr_assert_eq(propose((Pb__SetCopies){0}, change, ids, count), 0);
}

static int remove_server(uint64_t id, bool force)
{
    Pb__SetLeaving leaving = {.id = id, .leaving = true, .force = force};
    return apply(
        (Pb__Command){.kind_case = PB__COMMAND__KIND_SET_LEAVING, .set_leaving = &leaving});
}

Test(rules, the_first_successor_takes_over_and_the_last_copy_stays)
{
    cr_assert_eq(partition->epoch, 1);
    fail(a);
    cr_assert(copies_are(IDS(b, c)));
    cr_assert(partition->epoch == 2 && partition->primary_since == 2);
    fail(c);
    cr_assert(partition->epoch == 3 && partition->primary_since == 2);
    fail(b);
    start(a, 1);
    cr_assert(copies_are(IDS(b)), "a copy that is not in sync must not be promoted");
}

Test(rules, copies_that_fail_together_stay_until_one_is_back)
{
    next_map_mark_down(map, a, "");
    next_map_mark_down(map, b, "");
    fail(c);
    cr_assert(copies_are(IDS(a, b, c)));
    start(c, 1);
    cr_assert(copies_are(IDS(c)));
}

Test(rules, the_last_copy_that_did_not_reboot_is_waited_for)
{
    start(a, 2);
    start(b, 2);
    fail(c);
    cr_assert(copies_are(IDS(a, b, c)) && next_map_awaits_unrebooted(map));
    set_copies((Pb__PartitionChange){0}, IDS(a, b));
    cr_assert(copies_are(IDS(a, b, c)) && !partition->cut_epoch);

    next_map_stop_awaiting(map);
    cr_assert(copies_are(IDS(a, b)) && partition->cut_epoch == partition->epoch);
}

Test(rules, a_confirmed_partition_was_not_cut)
{
    start(a, 2);
    start(b, 2);
    set_copies((Pb__PartitionChange){.confirm = true}, IDS(a, b));
    cr_assert(copies_are(IDS(a, b)) && !partition->rebooted && !partition->cut_epoch);
}

Test(rules, rebooted_bits_follow_their_copies)
{
    start(c, 2);
    set_copies((Pb__PartitionChange){0}, IDS(c, a));
    cr_assert_eq(partition->rebooted, 1);
    start(a, 2);
    cr_assert(partition->rebooted == 3 && partition->cut_epoch == partition->epoch);
}

Test(rules, a_restart_after_disk_trouble_counts_as_a_reboot)
{
    set_copies((Pb__PartitionChange){0}, IDS(a));
    next_map_mark_down(map, a, "a sync failed");
    start(a, 1);
    cr_assert_eq(partition->rebooted, 1);
}

Test(rules, handed_over_lasts_only_for_that_term)
{
    set_copies((Pb__PartitionChange){.handed_over = true}, IDS(b, a, c));
    fail(c);
    cr_assert(partition->handed_over);
    start(b, 1);
    cr_assert_not(partition->handed_over);
    set_copies((Pb__PartitionChange){.handed_over = true}, IDS(a, b));
    fail(a);
    cr_assert_not(partition->handed_over);
}

Test(rules, only_the_present_primary_sets_the_copies)
{
    start(c, 1);
    uint64_t epoch = partition->epoch;
    propose((Pb__SetCopies){.server = b}, (Pb__PartitionChange){0}, IDS(b));
    set_copies((Pb__PartitionChange){.epoch = epoch - 1}, IDS(a));
    cr_assert_eq(propose((Pb__SetCopies){.incarnation = 99}, (Pb__PartitionChange){0}, IDS(a)),
                 -ESTALE);
    cr_assert_eq(propose((Pb__SetCopies){0}, (Pb__PartitionChange){.partition = 8}, IDS(a)),
                 -EINVAL);
    cr_assert(copies_are(IDS(a, b, c)) && partition->epoch == epoch);
}

Test(rules, a_change_that_cannot_be_made_uses_up_its_epoch)
{
    uint64_t epoch = partition->epoch, version = map->version - 1;
    set_copies((Pb__PartitionChange){0}, IDS(spare, a));
    set_copies((Pb__PartitionChange){0}, IDS(a, b, b));
    set_copies((Pb__PartitionChange){0}, IDS(a, 99));
    set_copies((Pb__PartitionChange){0}, NULL, 0);
    start(spare, 2);
    propose((Pb__SetCopies){.map_version = version}, (Pb__PartitionChange){0}, IDS(a, spare));
    cr_assert(copies_are(IDS(a, b, c)) && partition->epoch == epoch + 5);
    set_copies((Pb__PartitionChange){0}, IDS(a, spare));
    cr_assert(copies_are(IDS(a, spare)));
}

Test(rules, a_late_registration_of_an_earlier_run_changes_nothing)
{
    autofree_message(Pb__Metaserver) earlier = message_copy(next_map_metaserver(map, a));
    start(a, 1);
    next_map_register(map, earlier, 0);
    cr_assert_eq(next_map_metaserver(map, a)->run, earlier->run + 1);
}

Test(rules, a_last_copy_is_given_up_only_by_force)
{
    set_copies((Pb__PartitionChange){0}, IDS(a));
    fail(a);
    cr_assert_eq(remove_server(a, false), -EBUSY);
    cr_assert_eq(remove_server(a, true), 0);
    cr_assert(!next_map_metaserver(map, a) && next_map_is_removed(map, a));
    cr_assert(partition->n_copies == 1 && partition->cut_epoch == partition->epoch);
}

Test(rules, removal_keeps_servers_enough)
{
    cr_assert_eq(remove_server(a, false), 0);
    cr_assert_not(next_map_metaserver(map, a)->voter);
    cr_assert_eq(remove_server(b, false), -EBUSY);
    cr_assert_eq(remove_server(b, true), 0);
    cr_assert_eq(remove_server(c, true), -EPERM);
}

Test(rules, a_chunkserver_keeps_its_mode_and_only_a_removed_one_stays_out)
{
    Pb__Chunkserver server = PB__CHUNKSERVER__INIT;
    server.id = 77;
    Pb__PutChunkservers list = {.n_chunkservers = 1,
                                .chunkservers = (Pb__Chunkserver *[]){&server}};
    Pb__Command put = {.kind_case = PB__COMMAND__KIND_PUT_CHUNKSERVERS, .put_chunkservers = &list};
    Pb__SetMode mode = {.id = 77, .mode = PB__CHUNKSERVER_MODE__DRAINING};
    Pb__ServerIds ids = {.n_ids = 1, .ids = &server.id};
    apply(put);
    apply((Pb__Command){.kind_case = PB__COMMAND__KIND_SET_MODE, .set_mode = &mode});
    apply(put);
    cr_assert(map->n_chunkservers == 1 && map->chunkservers[0]->mode == mode.mode);

    apply((Pb__Command){.kind_case = PB__COMMAND__KIND_FORGET_CHUNKSERVERS,
                        .forget_chunkservers = &ids});
    apply(put);
    cr_assert_eq(map->n_chunkservers, 1);
    apply((Pb__Command){.kind_case = PB__COMMAND__KIND_REMOVE_CHUNKSERVERS,
                        .remove_chunkservers = &ids});
    apply(put);
    cr_assert_eq(map->n_chunkservers, 0);
}

Test(rules, an_older_release_may_come_back_only_until_all_are_upgraded)
{
    autofree_message(Pb__Metaserver) old = message_copy(next_map_metaserver(map, 1));
    old->run++;
    for (uint64_t id = 1; id <= 4; id++) {
        const char *why;
        cr_assert(next_map_admits(map, old, &why));
        next_map_metaserver(map, id)->protocol = old->protocol + 1;
        cr_assert_eq(next_map_admits(map, old, &why), id < 4);
    }
}
