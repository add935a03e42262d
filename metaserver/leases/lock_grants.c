#include "format/message.h"
#include "metaserver/leases/lock_table.h"

static bool is_of(const Pb__LockGrant *grant, uint64_t ino)
{
    return grant->ino == ino && grant->hull && grant->hull->n_ranges == 1;
}

static size_t find_grant(const Pb__LockGrants *grants, uint64_t ino, const Pb__LockSet *set)
{
    for (size_t i = 0; i < grants->n_grants; i++) {
        const Pb__LockSet *hull = grants->grants[i]->hull;
        if (is_of(grants->grants[i], ino) && hull->client == set->client &&
            hull->is_flock == set->is_flock && hull->snapshot == set->snapshot)
            return i;
    }
    return grants->n_grants;
}

/* Returns whether that has changed the range. */
static bool widen(Pb__LockRange *range, const Pb__LockSet *set)
{
    Pb__LockRange before = *range;
    for (size_t i = 0; i < set->n_ranges; i++) {
        range->start = MIN(range->start, set->ranges[i]->start);
        range->end = MAX(range->end, set->ranges[i]->end);
        range->exclusive |= set->ranges[i]->exclusive;
    }
    return range->start != before.start || range->end != before.end ||
           range->exclusive != before.exclusive;
}

Pb__LockGrants *lock_grants_add(const Pb__LockGrants *grants, uint64_t cut_epoch, uint64_t ino,
                                const Pb__LockSet *set)
{
    Pb__LockGrants next = *grants;
    if (next.cut_epoch != cut_epoch || next.n_grants > LOCK_GRANTS_MAX) {
        next.unlisted_epoch = MAX(next.unlisted_epoch, next.cut_epoch);
        next.cut_epoch = cut_epoch;
        next.n_grants = 0;
    } else if (next.unlisted_epoch == cut_epoch) {
        return NULL;
    }

    size_t at = find_grant(&next, ino, set);
    if (at == LOCK_GRANTS_MAX) {
        next.unlisted_epoch = cut_epoch;
        next.n_grants = 0;
        return message_copy(&next);
    }
    bool listed = at < next.n_grants;
    Pb__LockRange range = listed ? *next.grants[at]->hull->ranges[0] : *set->ranges[0];
    if (!widen(&range, set) && listed)
        return NULL;

    Pb__LockRange *ranges[] = {&range};
    Pb__LockSet hull = *set;
    hull.ranges = ranges;
    hull.n_ranges = 1;
    Pb__LockGrant grant = PB__LOCK_GRANT__INIT, *list[LOCK_GRANTS_MAX];
    grant.ino = ino;
    grant.hull = &hull;
    for (size_t i = 0; i < next.n_grants; i++)
        list[i] = next.grants[i];
    list[at] = &grant;
    next.grants = list;
    next.n_grants += !listed;
    return message_copy(&next);
}

bool lock_grants_rule_out(const Pb__LockGrants *grants, uint64_t held_epoch, uint64_t ino,
                          const Pb__LockSet *set)
{
    for (size_t i = 0; held_epoch < grants->cut_epoch && i < grants->n_grants; i++) {
        const Pb__LockGrant *grant = grants->grants[i];
        if (is_of(grant, ino) && grant->hull->client != set->client &&
            lock_set_conflict(grant->hull, set))
            return true;
    }
    return held_epoch < grants->unlisted_epoch;
}
