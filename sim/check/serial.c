#include "sim/check/serial.h"

static bool must_precede(const struct serial_transaction *a, const struct serial_transaction *b)
{
    for (size_t item = 0; item < SERIAL_ITEMS; item++) {
        if (a->read[item] == NOT_READ || b->read[item] == NOT_READ)
            continue;
        if (a->read[item] < b->read[item] || (a->read[item] == b->read[item] && b->wrote[item]))
            return true;
    }
    return a->ended < b->began;
}

/* Takes out, again and again, one that nothing left must precede. */
bool serial_order_exists(const GArray *transactions)
{
    const struct serial_transaction *all = (const void *)transactions->data;
    guint count = transactions->len, placed = 0;
    g_autofree guint *waits = g_new0(guint, count + 1);
    g_autofree guint *order = g_new(guint, count + 1);
    for (guint b = 0; b < count; b++) {
        for (guint a = 0; a < count; a++)
            waits[b] += a != b && must_precede(&all[a], &all[b]);
        if (!waits[b])
            order[placed++] = b;
    }
    for (guint next = 0; next < placed; next++)
        for (guint a = order[next], b = 0; b < count; b++)
            if (a != b && must_precede(&all[a], &all[b]) && --waits[b] == 0)
                order[placed++] = b;
    return placed == count;
}
