#include <criterion/criterion.h>

#include "metaserver/fetch/heat.h"
#include "sim/scenario/crowd.h"
#include "sim/scenario/scale.h"

Test(spread, no_server_carries_twice_its_share_of_a_crowd)
{
    struct crowd crowd = {
        .metaservers = 5, .readers = 1000, .clients = 20, .seconds = 3, .large_bytes = 8 * KIB};
    struct crowd_load loads[CROWD_CASES];
    cr_assert_eq(crowd_play(&crowd, loads), 0);
    for (size_t i = 0; i < CROWD_CASES; i++) {
        cr_expect_eq(loads[i].servers, i == CROWD_LARGE_FILE_DATA ? 3 : 5, "case %zu", i);
        cr_expect_leq(crowd_busiest_over_mean(loads[i]), 2, "case %zu", i);
    }
}

Test(spread, clients_that_start_just_to_read_once_spread_too)
{
    struct crowd crowd = {
        .metaservers = 4, .readers = 200, .clients = 200, .seconds = 1, .large_bytes = 8 * KIB};
    struct crowd_load loads[CROWD_CASES];
    cr_assert_eq(crowd_play(&crowd, loads), 0);
    cr_assert_leq(crowd_busiest_over_mean(loads[CROWD_SMALL_FILE]), 2.5, "unspread, it is 4");
}

Test(spread, a_directory_is_hot_for_as_long_as_it_is_busy)
{
    static struct heat heat;
    uint64_t hot[HOT_DIRECTORIES_MAX], now_ns = 0;
    for (; now_ns < SECONDS(20); now_ns += MILLISECONDS(100))
        heat_note(&heat, 7, 10, now_ns);
    cr_assert_eq(heat_list(&heat, now_ns, hot), 0);

    for (uint64_t i = 0; i < 1000; i++)
        heat_note(&heat, i % 4 ? 7 : 7 + i * HEAT_SLOTS, 10, now_ns);
    for (; now_ns < SECONDS(60); now_ns += MILLISECONDS(100)) {
        cr_assert_eq(heat_list(&heat, now_ns, hot), 1);
        cr_assert_eq(hot[0], 7);
        heat_note(&heat, 7, 10, now_ns); /* this server's tenth */
    }
    cr_assert_eq(heat_list(&heat, now_ns + SECONDS(11), hot), 0);
}

Test(spread, a_call_costs_no_more_messages_in_a_larger_ring)
{
    struct scale small, large;
    cr_assert_eq(scale_play(3, 60, &small), 0);
    cr_assert_eq(scale_play(5, 60, &large), 0);
    for (size_t call = SCALE_CREATE; call <= SCALE_LOOKUP; call++)
        cr_expect_leq(large.messages_per_call[call], 1.2 * small.messages_per_call[call]);
    for (size_t call = 0; call < SCALE_CALLS; call++) {
        cr_expect_leq(large.busiest_over_mean[call], 1.5);
        cr_expect_leq(large.later_messages_per_call[call], 4, "totals should travel together");
    }
}
