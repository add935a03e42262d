#include "metaserver/fetch/heat.h"

#define HOT_FETCHES 50 /* within one period */
#define PERIOD_NS SECONDS(1)
#define HOT_FOR_NS SECONDS(10)

/* The directory's own place, or else the one that cools first. */
static struct hot_directory *place_of(struct heat *heat, uint64_t hash)
{
    struct hot_directory *coolest = heat->hot;
    for (size_t i = 0; i < HOT_DIRECTORIES_MAX; i++) {
        if (heat->hot[i].hash == hash)
            return &heat->hot[i];
        if (heat->hot[i].until_ns < coolest->until_ns)
            coolest = &heat->hot[i];
    }
    return coolest;
}

void heat_note(struct heat *heat, uint64_t hash, size_t servers, uint64_t now_ns)
{
    if (now_ns >= heat->counting_until_ns) {
        memset(heat->counts, 0, sizeof heat->counts);
        heat->counting_until_ns = now_ns + PERIOD_NS;
    }
    /* Directories that share a slot wear each other's count down, and the busiest keeps it. */
    struct heat_count *count = &heat->counts[hash % HEAT_SLOTS];
    if (count->fetches && count->hash != hash) {
        count->fetches--;
        return;
    }
    struct hot_directory *place = place_of(heat, hash);
    count->hash = hash;
    count->fetches += place->hash == hash && place->until_ns > now_ns ? servers : 1;
    if (count->fetches >= HOT_FETCHES)
        *place = (struct hot_directory){hash, now_ns + HOT_FOR_NS};
}

size_t heat_list(const struct heat *heat, uint64_t now_ns, uint64_t hashes[HOT_DIRECTORIES_MAX])
{
    size_t count = 0;
    for (size_t i = 0; i < HOT_DIRECTORIES_MAX; i++)
        if (heat->hot[i].until_ns > now_ns)
            hashes[count++] = heat->hot[i].hash;
    return count;
}
