#include "client/session/prefetch.h"

#include "client/session/cache.h"
#include "client/session/listing.h"

/* A directory is fetched once its misses have cost about a third of what fetching it would. Each
 * fetch doubles that count, in case the cache cannot keep what it brings. */
#define MISSES_MIN 3
#define ENTRIES_PER_MISS 128
#define DOUBLINGS_MAX 16
#define FORGET_AFTER_NS SECONDS(10)

#define CACHE_BYTES_PER_ENTRY (16 * KIB) /* a larger directory could crowd the cache out */
#define FETCHES_MAX 4
#define CONTENT_WANTED_NS SECONDS(1)
#define SETS 256
#define WAYS 4

struct tally {
    uint64_t directory, last_ns;
    uint64_t misses;
    unsigned doublings;
    bool fetching;
};

struct prefetch {
    struct tally tallies[SETS][WAYS]; /* by a hash of the directory */
    unsigned fetches;
    uint64_t content_wanted_until_ns;
};

struct fetch {
    struct client *client;
    struct tally *tally;
};

struct prefetch *prefetch_create(void)
{
    return g_new0(struct prefetch, 1);
}

void prefetch_note_small_open(struct client *client)
{
    client->prefetch->content_wanted_until_ns = env_after(client->env, CONTENT_WANTED_NS);
}

bool prefetch_wants_content(const struct client *client)
{
    return env_now(client->env) < client->prefetch->content_wanted_until_ns;
}

static void fetch_directory(void *argument)
{
    g_autofree struct fetch *fetch = argument;
    listing_load(fetch->client, fetch->tally->directory);
    fetch->tally->misses = 0;
    fetch->tally->doublings = MIN(fetch->tally->doublings + 1, DOUBLINGS_MAX);
    fetch->tally->fetching = false;
    fetch->client->prefetch->fetches--;
}

/* Leases in a directory that others are changing would only hold them up. */
static bool is_worth_fetching(struct client *client, const struct tally *tally)
{
    const struct item *item = cache_get(client->cache, subject_inode(tally->directory));
    if (!item || cache_is_shared(client->cache, tally->directory))
        return false;
    uint64_t entries = item->inode->entry_count;
    return entries > tally->misses &&
           entries <= client->config->client_cache_bytes / CACHE_BYTES_PER_ENTRY &&
           tally->misses >= MAX(MISSES_MIN, entries / ENTRIES_PER_MISS) << tally->doublings;
}

/* The directory's own, or else the one of its neighbours that has been idle the longest. */
static struct tally *tally_of(struct prefetch *prefetch, uint64_t directory)
{
    struct tally *ways = prefetch->tallies[lease_key_inode(directory) % SETS], *oldest = ways;
    for (size_t i = 0; i < WAYS; i++) {
        if (ways[i].directory == directory)
            return &ways[i];
        if (ways[i].last_ns < oldest->last_ns)
            oldest = &ways[i];
    }
    return oldest;
}

void prefetch_note_miss(struct client *client, uint64_t directory)
{
    struct prefetch *prefetch = client->prefetch;
    struct tally *tally = tally_of(prefetch, directory);
    uint64_t now_ns = env_now(client->env);
    if (tally->fetching)
        return;
    if (tally->directory != directory || now_ns - tally->last_ns > FORGET_AFTER_NS)
        *tally = (struct tally){.directory = directory};
    tally->last_ns = now_ns;
    tally->misses++;
    if (prefetch->fetches == FETCHES_MAX || !is_worth_fetching(client, tally))
        return;

    struct fetch fetch = {client, tally};
    tally->fetching = true;
    prefetch->fetches++;
    fiber_spawn(client->env, fetch_directory, g_memdup2(&fetch, sizeof fetch));
}
