/* The client's range arithmetic and the server's table together, against a model of single bytes.
 */
#include <criterion/criterion.h>
#include <fcntl.h>

#include "client/session/lock_sets.h"
#include "metaserver/leases/lock_table.h"
#include "sim/env/rng.h"

enum { OWNERS = 6, BYTES = 24 }; /* the last byte stands for all up to the end of the file */

struct owner {
    int bytes[BYTES];
    GArray *ranges;
    Pb__LockRange *pointers[BYTES];
    Pb__LockSet set;
};

/* The same owner number on two clients, and for both kinds of lock, is four owners. */
static void owner_init(struct owner *owner, size_t index)
{
    *owner = (struct owner){.ranges = ranges_create(), .set = PB__LOCK_SET__INIT};
    owner->set.client = index % 2;
    owner->set.owner = index / 4;
    owner->set.is_flock = index / 2 == 1;
    for (size_t i = 0; i < BYTES; i++)
        owner->bytes[i] = F_UNLCK;
}

static void point_set_at_ranges(struct owner *owner)
{
    owner->set.ranges = owner->pointers;
    owner->set.n_ranges = owner->ranges->len;
    for (guint i = 0; i < owner->ranges->len; i++)
        owner->pointers[i] = &g_array_index(owner->ranges, Pb__LockRange, i);
}

static struct client_lock draw_lock(struct rng *rng, bool is_flock)
{
    static const int types[] = {F_RDLCK, F_WRLCK, F_UNLCK, F_UNLCK};
    uint64_t start = is_flock ? 0 : rng_below(rng, BYTES);
    uint64_t end = is_flock ? BYTES : start + rng_below(rng, 8);
    return (struct client_lock){.is_flock = is_flock,
                                .type = types[rng_below(rng, G_N_ELEMENTS(types))],
                                .start = start,
                                .end = end >= BYTES - 1 ? INT64_MAX : end};
}

static bool model_refuses(const struct owner *owners, size_t who, const struct client_lock *lock)
{
    for (size_t other = 0; other < OWNERS; other++) {
        if (other == who || owners[other].set.is_flock != lock->is_flock || lock->type == F_UNLCK)
            continue;
        for (uint64_t i = lock->start; i < BYTES && i <= lock->end; i++)
            if (owners[other].bytes[i] == F_WRLCK ||
                (owners[other].bytes[i] == F_RDLCK && lock->type == F_WRLCK))
                return true;
    }
    return false;
}

static void assert_ranges_are_the_fewest_for_the_bytes(const struct owner *owner)
{
    size_t runs = 0;
    for (uint64_t i = 0; i < BYTES; i++) {
        int type = F_UNLCK;
        for (size_t r = 0; r < owner->set.n_ranges; r++)
            if (owner->pointers[r]->start <= i && i <= owner->pointers[r]->end)
                type = owner->pointers[r]->exclusive ? F_WRLCK : F_RDLCK;
        g_assert_cmpint(type, ==, owner->bytes[i]);
        runs += type != F_UNLCK && (i == 0 || owner->bytes[i - 1] != type);
    }
    g_assert_cmpuint(owner->set.n_ranges, ==, runs);
}

/* Returns whether the lock was granted. */
static bool step(struct rng *rng, struct owner *owners, Pb__LockTable *table)
{
    size_t who = rng_below(rng, OWNERS);
    struct client_lock lock = draw_lock(rng, owners[who].set.is_flock);
    struct owner next = owners[who];
    next.ranges = ranges_apply(owners[who].ranges, &lock);
    point_set_at_ranges(&next);
    g_assert_true(lock_set_is_valid(&next.set));

    bool refused = lock_table_conflict(table, &next.set) != NULL;
    g_assert_cmpint(refused, ==, model_refuses(owners, who, &lock));
    if (refused) {
        g_array_unref(next.ranges);
        return false;
    }
    for (uint64_t i = lock.start; i < BYTES && i <= lock.end; i++)
        next.bytes[i] = lock.type;
    g_assert_cmpint(ranges_equal(next.ranges, owners[who].ranges), ==,
                    memcmp(next.bytes, owners[who].bytes, sizeof next.bytes) == 0);
    g_assert_cmpint(lock_table_remove(table, &next.set), ==, owners[who].ranges->len > 0);

    g_array_unref(owners[who].ranges);
    owners[who] = next;
    point_set_at_ranges(&owners[who]);
    if (next.set.n_ranges)
        table->sets[table->n_sets++] = &owners[who].set;
    assert_ranges_are_the_fewest_for_the_bytes(&owners[who]);
    return true;
}

Test(lock_table, grants_exactly_what_a_model_of_bytes_does)
{
    for (uint64_t seed = 1; seed <= 100; seed++) {
        struct rng rng = {seed};
        struct owner owners[OWNERS];
        Pb__LockSet *sets[OWNERS];
        Pb__LockTable table = {.sets = sets};
        for (size_t i = 0; i < OWNERS; i++)
            owner_init(&owners[i], i);

        size_t granted = 0;
        for (size_t i = 0; i < 500; i++)
            granted += step(&rng, owners, &table);
        cr_assert(granted > 100 && granted < 490, "both outcomes should be common");
        for (size_t i = 0; i < OWNERS; i++)
            g_array_unref(owners[i].ranges);
    }
}

Test(lock_table, malformed_sets_are_known)
{
    Pb__LockRange low = {.start = 1, .end = 5}, high = {.start = 5, .end = 9};
    Pb__LockRange backwards = {.start = 5, .end = 1}, huge = {.end = UINT64_MAX};
    Pb__LockRange *cases[][2] = {{&low, &high}, {&high, &low}, {&backwards}, {&huge}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        cr_assert_not(
            lock_set_is_valid(&(Pb__LockSet){.ranges = cases[i], .n_ranges = cases[i][1] ? 2 : 1}));
    cr_assert_not(lock_set_is_valid(NULL));
}
