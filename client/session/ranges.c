#include "client/session/lock_sets.h"

#include <fcntl.h>

GArray *ranges_create(void)
{
    return g_array_new(FALSE, FALSE, sizeof(Pb__LockRange));
}

static Pb__LockRange range_of(uint64_t start, uint64_t end, bool exclusive)
{
    Pb__LockRange range = PB__LOCK_RANGE__INIT;
    range.start = start;
    range.end = end;
    range.exclusive = exclusive;
    return range;
}

Pb__LockRange range_of_lock(const struct client_lock *lock)
{
    bool exclusive = lock->type == F_WRLCK;
    return lock->is_flock ? range_of(0, INT64_MAX, exclusive)
                          : range_of(lock->start, lock->end, exclusive);
}

static void append(GArray *ranges, Pb__LockRange range)
{
    Pb__LockRange *last =
        ranges->len ? &g_array_index(ranges, Pb__LockRange, ranges->len - 1) : NULL;
    if (last && last->end + 1 == range.start && last->exclusive == range.exclusive)
        last->end = range.end;
    else
        g_array_append_val(ranges, range);
}

GArray *ranges_apply(const GArray *ranges, const struct client_lock *lock)
{
    Pb__LockRange new = range_of_lock(lock);
    GArray *out = ranges_create();
    for (guint i = 0; i < ranges->len; i++) {
        Pb__LockRange old = g_array_index(ranges, Pb__LockRange, i);
        if (old.start < new.start)
            append(out, range_of(old.start, MIN(old.end, new.start - 1), old.exclusive));
    }
    if (lock->type != F_UNLCK)
        append(out, new);
    for (guint i = 0; i < ranges->len; i++) {
        Pb__LockRange old = g_array_index(ranges, Pb__LockRange, i);
        if (old.end > new.end)
            append(out, range_of(MAX(old.start, new.end + 1), old.end, old.exclusive));
    }
    return out;
}

bool ranges_equal(const GArray *a, const GArray *b)
{
    if (a->len != b->len)
        return false;
    for (guint i = 0; i < a->len; i++) {
        const Pb__LockRange *x = &g_array_index(a, Pb__LockRange, i);
        const Pb__LockRange *y = &g_array_index(b, Pb__LockRange, i);
        if (x->start != y->start || x->end != y->end || x->exclusive != y->exclusive)
            return false;
    }
    return true;
}
