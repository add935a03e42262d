#include "metaserver/leases/lock_table.h"

#include <criterion/criterion.h>

#include "format/message.h"

enum { BEFORE_CUT = 5, CUT = 10, NEXT_CUT = 20, HOLDER = 1, OTHER = 2 };

struct one_range {
    Pb__LockSet set;
    Pb__LockRange range, *ranges[1];
};

static const Pb__LockSet *set_of(struct one_range *room, uint64_t client, uint64_t start,
                                 uint64_t end, bool exclusive)
{
    *room = (struct one_range){PB__LOCK_SET__INIT, PB__LOCK_RANGE__INIT, {&room->range}};
    room->range.start = start;
    room->range.end = end;
    room->range.exclusive = exclusive;
    room->set.client = client;
    room->set.ranges = room->ranges;
    room->set.n_ranges = 1;
    return &room->set;
}

#define SET(...) set_of(&(struct one_range){0}, __VA_ARGS__)

static Pb__LockGrants *no_grants(void)
{
    return message_copy(&(Pb__LockGrants)PB__LOCK_GRANTS__INIT);
}

/* Returns whether the list had to change. */
static bool grant(Pb__LockGrants **grants, uint64_t cut_epoch, uint64_t ino, const Pb__LockSet *set)
{
    Pb__LockGrants *more = lock_grants_add(*grants, cut_epoch, ino, set);
    if (more) {
        message_free(*grants);
        *grants = more;
    }
    return more != NULL;
}

Test(lock_grants, only_a_lock_in_the_way_rules_a_claim_out)
{
    autofree_message(Pb__LockGrants) grants = no_grants();
    cr_assert(grant(&grants, CUT, 7, SET(OTHER, 10, 19, false)));
    cr_assert_not(grant(&grants, CUT, 7, SET(OTHER, 12, 15, false)));
    cr_assert(lock_grants_rule_out(grants, BEFORE_CUT, 7, SET(HOLDER, 0, 10, true)));
    cr_assert_not(lock_grants_rule_out(grants, BEFORE_CUT, 7, SET(HOLDER, 0, 9, true)));
    cr_assert_not(lock_grants_rule_out(grants, BEFORE_CUT, 7, SET(HOLDER, 0, 10, false)));
    cr_assert_not(lock_grants_rule_out(grants, BEFORE_CUT, 8, SET(HOLDER, 0, 10, true)));
    cr_assert_not(lock_grants_rule_out(grants, CUT, 7, SET(HOLDER, 0, 10, true)));

    cr_assert(grant(&grants, CUT, 7, SET(OTHER, 12, 15, true)));
    cr_assert(lock_grants_rule_out(grants, BEFORE_CUT, 7, SET(HOLDER, 12, 12, false)));
}

Test(lock_grants, what_is_no_longer_listed_may_have_been_any_lock)
{
    autofree_message(Pb__LockGrants) grants = no_grants();
    for (uint64_t ino = 1; ino <= LOCK_GRANTS_MAX; ino++)
        cr_assert(grant(&grants, CUT, ino, SET(OTHER, 0, 0, true)));
    cr_assert_not(lock_grants_rule_out(grants, BEFORE_CUT, 1000, SET(HOLDER, 0, 0, true)));
    cr_assert(grant(&grants, CUT, 1000, SET(OTHER, 0, 0, true)));
    cr_assert_not(grant(&grants, CUT, 1001, SET(OTHER, 0, 0, true)));
    cr_assert(lock_grants_rule_out(grants, BEFORE_CUT, 1001, SET(HOLDER, 0, 0, true)));

    cr_assert(grant(&grants, NEXT_CUT, 1, SET(OTHER, 0, 0, true)));
    cr_assert(lock_grants_rule_out(grants, BEFORE_CUT, 2, SET(HOLDER, 0, 0, true)));
    cr_assert_not(lock_grants_rule_out(grants, CUT, 2, SET(HOLDER, 0, 0, true)));
}
