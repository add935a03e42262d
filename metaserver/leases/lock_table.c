#include "metaserver/leases/lock_table.h"

/* A set is stored as it came, with any fields that this version does not know. */
#define SET_BYTES_MAX 128
#define RANGE_BYTES_MAX 48

bool lock_set_is_valid(const Pb__LockSet *set)
{
    if (!set)
        return false;
    for (size_t i = 0; i < set->n_ranges; i++) {
        const Pb__LockRange *range = set->ranges[i];
        if (range->start > range->end || range->end > INT64_MAX ||
            (i > 0 && range->start <= set->ranges[i - 1]->end))
            return false;
    }
    return pb__lock_set__get_packed_size(set) <= SET_BYTES_MAX + set->n_ranges * RANGE_BYTES_MAX;
}

bool lock_sets_share_owner(const Pb__LockSet *a, const Pb__LockSet *b)
{
    return a->client == b->client && a->owner == b->owner && a->is_flock == b->is_flock &&
           a->snapshot == b->snapshot;
}

bool lock_sets_share_ranges(const Pb__LockSet *a, const Pb__LockSet *b)
{
    for (size_t i = 0; a->n_ranges == b->n_ranges && i < a->n_ranges; i++)
        if (a->ranges[i]->start != b->ranges[i]->start || a->ranges[i]->end != b->ranges[i]->end ||
            a->ranges[i]->exclusive != b->ranges[i]->exclusive)
            return false;
    return a->n_ranges == b->n_ranges;
}

Pb__LockRange *lock_set_conflict(const Pb__LockSet *held, const Pb__LockSet *wanted)
{
    if (held->is_flock != wanted->is_flock || held->snapshot != wanted->snapshot ||
        lock_sets_share_owner(held, wanted))
        return NULL;
    for (size_t i = 0, j = 0; i < held->n_ranges && j < wanted->n_ranges;) {
        Pb__LockRange *theirs = held->ranges[i], *ours = wanted->ranges[j];
        bool overlap = theirs->start <= ours->end && ours->start <= theirs->end;
        if (overlap && (theirs->exclusive || ours->exclusive))
            return theirs;
        if (theirs->end < ours->end)
            i++;
        else
            j++;
    }
    return NULL;
}

const Pb__LockSet *lock_table_conflict(const Pb__LockTable *table, const Pb__LockSet *wanted)
{
    for (size_t i = 0; i < table->n_sets; i++)
        if (lock_set_conflict(table->sets[i], wanted))
            return table->sets[i];
    return NULL;
}

bool lock_table_remove(Pb__LockTable *table, const Pb__LockSet *owner)
{
    for (size_t i = 0; i < table->n_sets; i++) {
        if (lock_sets_share_owner(table->sets[i], owner)) {
            table->sets[i] = table->sets[--table->n_sets];
            return true;
        }
    }
    return false;
}

size_t lock_table_range_count(const Pb__LockTable *table)
{
    size_t count = 0;
    for (size_t i = 0; i < table->n_sets; i++)
        count += table->sets[i]->n_ranges;
    return count;
}
