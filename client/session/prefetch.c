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

struct miss_count {
    uint64_t directory, last_ns;
    uint64_t misses;
    unsigned doublings;
    bool fetching;
};

struct prefetch {
    struct miss_count counts[SETS][WAYS]; /* by a hash of the directory */
    unsigned fetches;
    uint64_t content_wanted_until_ns;
};

struct fetch {
    struct client *client;
    struct miss_count *count;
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
    listing_load(fetch->client, fetch->count->directory);
    fetch->count->misses = 0;
    fetch->count->doublings = MIN(fetch->count->doublings + 1, DOUBLINGS_MAX);
    fetch->count->fetching = false;
    fetch->client->prefetch->fetches--;
}

/* Leases in a directory that others are changing would only hold them up. */
static bool is_worth_fetching(struct client *client, const struct miss_count *count)
{
    const struct item *item = cache_get(client->cache, subject_inode(count->directory));
    if (!item || cache_is_shared(client->cache, count->directory))
        return false;
    uint64_t entries = item->inode->entry_count;
    return entries > count->misses &&
           entries <= client->config->client_cache_bytes / CACHE_BYTES_PER_ENTRY &&
           count->misses >= MAX(MISSES_MIN, entries / ENTRIES_PER_MISS) << count->doublings;
}

/* The directory's own, or else the one of its neighbours that has been idle the longest. */
static struct miss_count *count_of(struct prefetch *prefetch, uint64_t directory)
{
    struct miss_count *ways = prefetch->counts[lease_key_inode(directory) % SETS], *oldest = ways;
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
    struct miss_count *count = count_of(prefetch, directory);
    uint64_t now_ns = env_now(client->env);
    if (count->fetching)
        return;
    if (count->directory != directory || now_ns - count->last_ns > FORGET_AFTER_NS)
        *count = (struct miss_count){.directory = directory};
    count->last_ns = now_ns;
    count->misses++;
    if (prefetch->fetches == FETCHES_MAX || !is_worth_fetching(client, count))
        return;

    struct fetch fetch = {client, count};
    count->fetching = true;
    prefetch->fetches++;
    fiber_spawn(client->env, fetch_directory, g_memdup2(&fetch, sizeof fetch));
}
