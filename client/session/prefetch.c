#include "client/session/prefetch.h"

#include "client/session/attributes.h"
#include "client/session/exchange.h"
#include "format/limits.h"

/* A directory is fetched once its misses have cost about a third of what fetching it would. Each
 * fetch doubles that count, in case the cache cannot keep what it brings. */
#define MISSES_MIN 3
#define ENTRIES_PER_MISS 128
#define DOUBLINGS_MAX 16
#define FORGET_AFTER_NS SECONDS(10)

#define CACHE_BYTES_PER_ENTRY (16 * KIB) /* a larger directory could crowd the cache out */
#define FETCHES_MAX 4
#define CONTENT_WANTED_NS SECONDS(1)
#define PAGE_ENTRIES_WITH_CONTENT 256 /* whose inline bytes fit in one reply */
#define FETCHERS 16
#define SETS 256
#define WAYS 4
#define PATH_SLOTS 64
#define PATH_REMEMBERED_NS SECONDS(1)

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
    struct recent_path {
        uint64_t hash, until_ns;
    } paths[PATH_SLOTS];
};

struct fetch {
    struct client *client;
    struct miss_count *count;
};

static bool wants_content(const struct client *client)
{
    return env_now(client->env) < client->prefetch->content_wanted_until_ns;
}

/* ---- Pages of a directory ---- */

int prefetch_page(struct client *client, uint64_t directory, uint64_t after_cookie, bool with_attrs,
                  struct dirent_page *page)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = directory;
    request.after_cookie = after_cookie;
    request.with_attrs = with_attrs;
    request.with_content = with_attrs && wants_content(client);
    request.limit = request.with_content ? PAGE_ENTRIES_WITH_CONTENT : DIRENT_PAGE_ENTRIES;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_list, directory, &request);
    if (error)
        return error;

    const Pb__Listing *reply = exchange.reply.body;
    if (!reply->directory || !reply->directory->inode || (!reply->n_entries && !reply->at_end))
        return -EPROTO;
    g_ptr_array_set_size(page->records, 0);
    for (size_t i = 0; i < reply->n_entries; i++) {
        const Pb__Dirent *dirent = reply->entries[i];
        struct span name = span_of_field(dirent->name);
        if (!name.size || name.size > NAME_BYTES_MAX ||
            name_cookie(directory, name) <= after_cookie)
            return -EPROTO;
        g_ptr_array_add(page->records,
                        dirent_record_create(directory, name, dirent->ino, dirent->type));
    }
    page->at_end = reply->at_end;
    page->parent = reply->directory->inode->parent;
    exchange_take_listing(&exchange, directory, after_cookie, reply);
    return 0;
}

struct foreign_inodes {
    struct client *client;
    GArray *inos;
    guint next;
};

/* A partition that is failing over must not hold the listing up: its inodes are left to lookups. */
static void fetch_some_inodes(void *argument)
{
    struct foreign_inodes *foreign = argument;
    struct client *client = foreign->client;
    while (foreign->next < foreign->inos->len) {
        uint64_t ino = g_array_index(foreign->inos, uint64_t, foreign->next++);
        g_auto(inode_view) view = {0};
        int error =
            attributes_fetch(client, ino, wants_content(client), client->config->lease_ns, &view);
        if (error && error != -ESTALE)
            foreign->next = foreign->inos->len;
    }
}

void prefetch_foreign_inodes(struct client *client, uint64_t directory, const GPtrArray *records)
{
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < records->len; i++) {
        const struct dirent_record *record = record_at(records, i);
        if (id_partition(record->ino) != id_partition(directory) &&
            !cache_get(client->cache, subject_inode(record->ino)) &&
            cache_get(client->cache, subject_name(directory, record->name)))
            g_array_append_val(inos, record->ino);
    }
    struct foreign_inodes foreign = {client, inos};
    session_run_fibers(client, MIN(FETCHERS, inos->len), fetch_some_inodes, &foreign);
}

/* Brings every entry into the cache with its attributes, as far as that goes without trouble. */
static void load_directory(struct client *client, uint64_t directory)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(g_free);
    struct dirent_page page = {records};
    uint64_t cookie = COOKIE_DOT_DOT;
    while (prefetch_page(client, directory, cookie, true, &page) == 0) {
        prefetch_foreign_inodes(client, directory, records);
        if (page.at_end || cache_is_shared(client->cache, directory))
            return;
        cookie = record_at(records, records->len - 1)->cookie;
    }
}

/* ---- When to fetch ---- */

struct prefetch *prefetch_create(void)
{
    return g_new0(struct prefetch, 1);
}

void prefetch_note_small_open(struct client *client)
{
    client->prefetch->content_wanted_until_ns = env_after(client->env, CONTENT_WANTED_NS);
}

bool prefetch_repeats_path(struct client *client, uint64_t path_hash)
{
    struct recent_path *recent = &client->prefetch->paths[path_hash % PATH_SLOTS];
    if (recent->hash == path_hash && recent->until_ns > env_now(client->env))
        return true;
    *recent = (struct recent_path){path_hash, env_after(client->env, PATH_REMEMBERED_NS)};
    return false;
}

static void fetch_directory(void *argument)
{
    g_autofree struct fetch *fetch = argument;
    load_directory(fetch->client, fetch->count->directory);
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
