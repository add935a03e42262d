#include <criterion/criterion.h>

#include "base/units.h"
#include "rpc/busiest.h"

Test(busiest, a_few_keys_are_counted_exactly)
{
    g_autofree struct busiest *busiest = g_new0(struct busiest, 1);
    for (uint64_t key = 0; key < 50; key++)
        for (uint64_t call = 0; call <= key; call++)
            busiest_count(busiest, key << 16, 1);
    for (uint64_t key = 0; key < 50; key++)
        cr_assert_eq(busiest_find(busiest, key << 16)->calls, key + 1);
    cr_assert_null(busiest_find(busiest, 7));
}

Test(busiest, a_busy_key_wins_and_keeps_its_place_in_a_crowd)
{
    g_autofree struct busiest *busiest = g_new0(struct busiest, 1);
    for (uint64_t call = 0; call < 1000000; call++) {
        busiest_count(busiest, call + 2, MICROSECONDS(call));
        if (call >= 500000 && call % 50 == 0)
            busiest_count(busiest, 1, MICROSECONDS(call));
    }
    uint64_t calls = busiest_find(busiest, 1)->calls;
    cr_assert(calls > 9900 && calls <= 10000, "%lu", calls);
}

Test(busiest, keys_that_went_idle_give_way_at_once)
{
    g_autofree struct busiest *busiest = g_new0(struct busiest, 1);
    for (uint64_t call = 0; call < 100000; call++) {
        struct busy_key *place = busiest_count(busiest, 2 + call / 100, SECONDS(1));
        if (place && !place->label)
            place->label = g_bytes_new("label", 5);
    }
    struct busy_key *place = busiest_count(busiest, 1, SECONDS(60));
    cr_assert(place && place->calls == 1 && place->since_ns == SECONDS(60) && !place->label);
    busiest_clear(busiest);
}
