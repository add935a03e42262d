#include "rpc/busiest.h"

#include "base/units.h"

#define HOLD_MAX 32
#define IDLE_NS SECONDS(5) /* after which a key has no hold on its place */

static struct busy_key *set_of(struct busiest *busiest, uint64_t key)
{
    size_t set = (uint64_t)hash_number(&key) * (BUSIEST_PLACES / BUSIEST_WAYS) >> 32;
    return &busiest->places[set * BUSIEST_WAYS];
}

struct busy_key *busiest_find(struct busiest *busiest, uint64_t key)
{
    struct busy_key *set = set_of(busiest, key);
    for (struct busy_key *place = set; place < set + BUSIEST_WAYS; place++)
        if (place->key == key && place->calls)
            return place;
    return NULL;
}

static struct busy_key *weakest_of(struct busy_key *set, uint64_t now_ns)
{
    struct busy_key *weakest = set;
    for (struct busy_key *place = set; place < set + BUSIEST_WAYS; place++) {
        if (now_ns - place->last_ns > IDLE_NS)
            place->hold = 0;
        if (place->hold < weakest->hold ||
            (place->hold == weakest->hold && place->last_ns < weakest->last_ns))
            weakest = place;
    }
    return weakest;
}

struct busy_key *busiest_count(struct busiest *busiest, uint64_t key, uint64_t now_ns)
{
    struct busy_key *place = busiest_find(busiest, key);
    if (!place) {
        place = weakest_of(set_of(busiest, key), now_ns);
        if (place->hold) {
            place->hold--;
            return NULL;
        }
        g_clear_pointer(&place->label, g_bytes_unref);
        *place = (struct busy_key){.key = key, .since_ns = now_ns};
    }
    place->calls++;
    place->last_ns = now_ns;
    place->hold = MIN(place->hold + 1, HOLD_MAX);
    return place;
}

void busiest_clear(struct busiest *busiest)
{
    for (size_t i = 0; i < BUSIEST_PLACES; i++)
        g_clear_pointer(&busiest->places[i].label, g_bytes_unref);
    memset(busiest, 0, sizeof *busiest);
}
