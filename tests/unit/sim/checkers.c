/* The checkers, on histories small enough to judge by eye. */
#include <criterion/criterion.h>
#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

#include "sim/check/ledger.h"
#include "sim/check/linear.h"
#include "sim/check/serial.h"

enum { A, B };

#define FILE_AT(tag, where, from, to, ...)                                                         \
    {                                                                                              \
        CALL_MAKE, tag, .name = (where), .value = S_IFREG | 0644, .began = (from), .ended = (to),  \
                        __VA_ARGS__                                                                \
    }
#define FOUND(tag, where, from, to)                                                                \
    {                                                                                              \
        CALL_LOOKUP, tag, .name = (where), .began = (from), .ended = (to)                          \
    }
#define ABSENT(where, from, to)                                                                    \
    {                                                                                              \
        CALL_LOOKUP, .name = (where), .result = -ENOENT, .began = (from), .ended = (to)            \
    }
#define LINEARIZABLE(...)                                                                          \
    linearizable((struct call[]){__VA_ARGS__},                                                     \
                 sizeof((struct call[]){__VA_ARGS__}) / sizeof(struct call))

static bool linearizable(struct call *calls, guint count)
{
    const struct model empty = {.inodes[TAG_ROOT] = {.mode = S_IFDIR | 0755, .links = 1}};
    const bool seen[MODEL_INODES] = {0};
    g_autoptr(GArray) history = g_array_new(FALSE, FALSE, sizeof(struct call));
    for (guint i = 0; i < count; i++)
        calls[i].caller = "test";
    g_array_append_vals(history, calls, count);
    g_autofree char *why = linear_check(&empty, history, seen);
    return !why;
}

Test(linear, a_read_during_a_change_may_see_either_side)
{
    cr_assert(LINEARIZABLE(FILE_AT(1, A, 1, 10), ABSENT(A, 2, 3), FOUND(1, A, 4, 5)));
}

Test(linear, a_read_may_not_go_back_in_time)
{
    cr_assert_not(LINEARIZABLE(FILE_AT(1, A, 1, 10), FOUND(1, A, 2, 3), ABSENT(A, 4, 5)));
}

Test(linear, a_stale_read_is_caught)
{
    cr_assert_not(LINEARIZABLE(FILE_AT(1, A, 1, 2), ABSENT(A, 3, 4)));
}

Test(linear, two_creates_of_one_name_cannot_both_succeed)
{
    cr_assert_not(LINEARIZABLE(FILE_AT(1, A, 1, 4), FILE_AT(2, A, 2, 3)));
    cr_assert(LINEARIZABLE(FILE_AT(1, A, 1, 4), FILE_AT(2, A, 2, 3, .result = -EEXIST)));
}

Test(linear, a_retry_that_trips_over_itself_is_caught)
{
    cr_assert_not(LINEARIZABLE(FILE_AT(1, A, 1, 2, .result = -EEXIST)));
}

Test(linear, a_call_without_an_answer_takes_effect_late_or_never_but_not_twice)
{
    const struct call unanswered = FILE_AT(1, A, 1, 2, .in_doubt = true);
    const struct call unlink = {CALL_UNLINK, .name = A, .began = 7, .ended = 8};
    cr_assert(LINEARIZABLE(unanswered, ABSENT(A, 3, 4)));
    cr_assert(LINEARIZABLE(unanswered, ABSENT(A, 3, 4), FOUND(1, A, 5, 6), unlink));
    cr_assert_not(LINEARIZABLE(unanswered, FOUND(1, A, 5, 6), unlink, FOUND(1, A, 9, 10)));
}

Test(linear, a_rename_is_atomic)
{
    const struct call rename = {CALL_RENAME, .name = A, .to_name = B, .began = 3, .ended = 10};
    cr_assert(LINEARIZABLE(FILE_AT(1, A, 1, 2), rename, ABSENT(B, 4, 5), ABSENT(A, 6, 7)));
    cr_assert_not(LINEARIZABLE(FILE_AT(1, A, 1, 2), rename, ABSENT(A, 4, 5), ABSENT(B, 6, 7)));
}

static bool reads_right(const struct ledger *ledger, uint32_t serial, size_t size,
                        bool after_power_cut)
{
    g_autoptr(GBytes) content = pattern_bytes(serial, 0, size);
    g_autofree char *why =
        ledger_check(ledger, &(struct ledger_read){span_of_bytes(content), 100, after_power_cut});
    return !why;
}

Test(ledger, only_the_last_closed_write_or_one_under_way_may_be_read)
{
    struct ledger *ledger = ledger_create(span_of(NULL, 0));
    ledger_write(ledger, 0, 50, 1)->acknowledged = 2;
    ledger_write(ledger, 0, 50, 3)->acknowledged = 4;
    ledger_write(ledger, 0, 50, 5);
    cr_assert_not(reads_right(ledger, 1, 50, false));
    cr_assert(reads_right(ledger, 3, 50, false));
    cr_assert(reads_right(ledger, 5, 50, false));
    cr_assert_not(reads_right(ledger, 3, 49, false), "a short file has lost a byte");
    cr_assert_not(reads_right(ledger, 3, 51, false));
    ledger_destroy(ledger);
}

Test(ledger, a_power_cut_may_go_back_to_the_last_fsync_and_no_further)
{
    struct ledger *ledger = ledger_create(span_of(NULL, 0));
    ledger_write(ledger, 0, 50, 1)->acknowledged = 2;
    struct ledger_entry *synced = ledger_write(ledger, 0, 50, 3);
    synced->acknowledged = synced->synced = 4;
    ledger_write(ledger, 0, 50, 5)->acknowledged = 6;
    cr_assert_not(reads_right(ledger, 1, 50, true));
    cr_assert(reads_right(ledger, 3, 50, true));
    cr_assert_not(reads_right(ledger, 3, 50, false));
    ledger_destroy(ledger);
}

static bool can_be_ordered(struct serial_transaction a, struct serial_transaction b)
{
    g_autoptr(GArray) both = g_array_new(FALSE, FALSE, sizeof a);
    return serial_order_exists(g_array_append_val(g_array_append_val(both, a), b));
}

Test(checkers, transactions_need_an_order_that_agrees_with_their_reads_and_with_time)
{
    const struct serial_transaction first = {1, 5, {0, 0}, {true, false}};
    cr_expect(can_be_ordered(first, (struct serial_transaction){2, 6, {1, 0}, {false, true}}));
    cr_expect(can_be_ordered(first, (struct serial_transaction){2, 6, {0, 0}}));
    cr_expect_not(can_be_ordered(first, (struct serial_transaction){2, 6, {0, 0}, {true}}),
                  "a lost update");
    cr_expect_not(can_be_ordered(first, (struct serial_transaction){2, 6, {0, 0}, {false, true}}),
                  "write skew");
    cr_expect_not(can_be_ordered(first, (struct serial_transaction){7, 8, {0, 0}}), "a stale read");
}
