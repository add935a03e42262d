#include <criterion/criterion.h>
#include <glib.h>

#include "metaserver/leases/lock_table.h"

enum { INO = 7, LATER = 100 };

struct wish {
    Pb__LockRange range, *ranges[1];
    Pb__LockSet set;
    Pb__SetLocksRequest request;
};

static void wish_for(struct wish *wish, uint64_t client, uint64_t start, uint64_t end,
                     bool exclusive)
{
    *wish = (struct wish){
        .range = {.start = start, .end = end, .exclusive = exclusive},
        .ranges = {&wish->range},
        .set = {.client = client, .ranges = wish->ranges, .n_ranges = 1},
        .request = {.ino = INO, .set = &wish->set, .ticket = 1, .awaited = &wish->range},
    };
}

static void note_client(void *called, const Pb__LockTicket *ticket)
{
    *(uint64_t *)called = *(uint64_t *)called * 10 + ticket->client;
}

/* The clients that are called, as digits. */
static uint64_t call(struct lock_queue *queue, const Pb__LockTable *table)
{
    uint64_t called = 0;
    lock_queue_call(queue, INO, table, note_client, &called);
    return called;
}

Test(lock_queue, turns_go_by_arrival_and_readers_go_together)
{
    struct lock_queue *queue = lock_queue_create();
    const Pb__LockTable none = {0};
    struct wish wishes[4];
    for (size_t i = 0; i < 4; i++) {
        wish_for(&wishes[i], i + 1, 0, 9, i % 2 == 0);
        lock_queue_join(queue, &wishes[i].request, LATER + i);
    }
    cr_assert_eq(call(queue, &none), 1);
    cr_assert_eq(call(queue, &none), 0, "each is called once");
    cr_assert(lock_queue_defers(queue, &none, &wishes[1].request));

    lock_queue_join(queue, &wishes[0].request, LATER);
    cr_assert_not(lock_queue_defers(queue, &none, &wishes[0].request), "it keeps its place");

    cr_assert(lock_queue_expire(queue, LATER));
    cr_assert_eq(call(queue, &none), 24);
    lock_queue_leave(queue, &(Pb__LockTicket){.client = 2, .ino = INO, .ticket = 1});
    lock_queue_leave(queue, &(Pb__LockTicket){.client = 4, .ino = INO, .ticket = 1});
    cr_assert_eq(call(queue, &none), 3);
    cr_assert_not(lock_queue_expire(queue, 2 * LATER));
    lock_queue_destroy(queue);
}

Test(lock_queue, a_holder_is_not_queued_behind_one_who_waits_for_it)
{
    struct lock_queue *queue = lock_queue_create();
    struct wish held, blocked, more;
    wish_for(&held, 1, 0, 0, true);
    wish_for(&blocked, 2, 0, 1, true);
    wish_for(&more, 1, 1, 1, true);
    Pb__LockSet *sets[] = {&held.set};
    const Pb__LockTable table = {.sets = sets, .n_sets = 1};

    lock_queue_join(queue, &blocked.request, LATER);
    lock_queue_join(queue, &more.request, LATER);
    cr_assert_not(lock_queue_defers(queue, &table, &more.request));
    cr_assert_eq(call(queue, &table), 1);
    lock_queue_destroy(queue);
}
