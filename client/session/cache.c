#include "client/session/cache.h"

/* When a key was last disturbed is kept by its hash. A collision only wastes a lease. */
#define MOMENT_SLOTS 8192
#define OVERHEAD_BYTES 48 /* of the table and the allocator, for each block */
#define TRIM_SKIPS_MAX 8
#define ACL_DROP_NS MILLISECONDS(100)

/*
 * The kernel drops a name only when no call holds its directory's lock. Two mounts that change one
 * directory would each wait for the other's call, until the names time out. So names do not go up
 * from a directory that others have changed lately. Those of its subdirectories still do, since
 * every path below needs them, unless we change the directory too or others change such names.
 */
#define SHARED_SLOTS 256
#define SHARED_FOR_NS SECONDS(3)

struct shared_directory {
    uint64_t ino, until_ns;
    uint64_t contested_until_ns; /* not even its subdirectories' names go up */
};

struct cache {
    struct client *client;
    GHashTable *items;         /* a set, by key */
    TAILQ_HEAD(, item) by_use; /* least recently first */
    size_t bytes, bytes_max;

    GHashTable *asides; /* a set, by key */
    uint64_t moment, handings;
    uint64_t recalled_at[MOMENT_SLOTS], changed_at[MOMENT_SLOTS];
    struct shared_directory shared[SHARED_SLOTS];
};

struct subject subject_inode(uint64_t ino)
{
    return (struct subject){lease_key_inode(ino), ITEM_INODE, ino};
}

struct subject subject_name(uint64_t directory, struct span name)
{
    return (struct subject){lease_key_name(directory, name), ITEM_NAME, directory, name};
}

struct subject subject_listing(uint64_t directory)
{
    return (struct subject){lease_key_listing(directory), ITEM_LISTING, directory};
}

struct subject subject_rights(uint64_t directory)
{
    return (struct subject){lease_key_rights(directory), ITEM_RIGHTS, directory};
}

static ProtobufCBinaryData copy_field(uint8_t *to, ProtobufCBinaryData field)
{
    if (field.len)
        memcpy(to, field.data, field.len);
    return (ProtobufCBinaryData){field.len, to};
}

static uint64_t *copy_numbers(uint64_t *to, const uint64_t *numbers, size_t count)
{
    return count ? memcpy(to, numbers, count * sizeof *to) : to;
}

Pb__Inode *inode_share(const Pb__Inode *inode)
{
    size_t number_bytes = (inode->n_trees + inode->n_reserved) * sizeof(uint64_t);
    Pb__Inode *copy =
        g_rc_box_alloc(sizeof *copy + number_bytes + inode->name.len + inode->target.len);
    *copy = *inode;
    copy->base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&pb__inode__descriptor);
    copy->name = copy_field((uint8_t *)(copy + 1) + number_bytes, inode->name);
    copy->target = copy_field(copy->name.data + copy->name.len, inode->target);
    copy->n_shards = 0;
    copy->shards = NULL;
    copy->trees = copy_numbers((uint64_t *)(void *)(copy + 1), inode->trees, inode->n_trees);
    copy->reserved = copy_numbers(copy->trees + copy->n_trees, inode->reserved, inode->n_reserved);
    return copy;
}

/* ---- Items ---- */

static struct item *item_of_key(const struct cache *cache, uint64_t key)
{
    return g_hash_table_lookup(cache->items, &key);
}

static bool item_is_about(const struct item *item, struct subject subject)
{
    return item->subject.kind == subject.kind && item->subject.ino == subject.ino &&
           span_equal(item->subject.name, subject.name);
}

static bool is_for_inode(const struct item *item)
{
    return item->subject.kind == ITEM_INODE || item->subject.kind == ITEM_RIGHTS;
}

static size_t item_bytes(const struct item *item)
{
    size_t bytes = sizeof *item + item->subject.name.size + OVERHEAD_BYTES;
    if (item->subject.kind == ITEM_LISTING && item->dirents)
        bytes += item->dirents->bytes;
    if (!is_for_inode(item) || !item->inode)
        return bytes;

    bytes += g_rc_box_get_size(item->inode) + OVERHEAD_BYTES;
    if (item->content)
        bytes += g_bytes_get_size(item->content) + 2 * OVERHEAD_BYTES;
    if (item->xattrs)
        bytes += pb__xattrs__get_packed_size(item->xattrs) +
                 (item->xattrs->n_items + 1) * 3 * OVERHEAD_BYTES;
    return bytes;
}

static void item_weigh(struct cache *cache, struct item *item)
{
    cache->bytes -= item->bytes;
    item->bytes = item_bytes(item);
    cache->bytes += item->bytes;
}

static void item_empty(struct cache *cache, struct item *item)
{
    if (is_for_inode(item)) {
        g_clear_pointer(&item->inode, g_rc_box_release);
        g_clear_pointer(&item->content, g_bytes_unref);
        g_clear_pointer(&item->xattrs, message_free);
    } else if (item->subject.kind == ITEM_LISTING) {
        g_clear_pointer(&item->dirents, dirents_destroy);
    }
    item->lease = (struct lease){0};
    item_weigh(cache, item);
}

static void item_free(struct cache *cache, struct item *item)
{
    item_empty(cache, item);
    cache->bytes -= item->bytes;
    TAILQ_REMOVE(&cache->by_use, item, by_use);
    g_hash_table_remove(cache->items, item);
    g_free(item);
}

static void item_touch(struct cache *cache, struct item *item)
{
    TAILQ_REMOVE(&cache->by_use, item, by_use);
    TAILQ_INSERT_TAIL(&cache->by_use, item, by_use);
}

static bool is_above(const struct cache *cache, const struct item *item)
{
    return item->handed_until_ns > env_now(cache->client->env);
}

/* Returns whether an empty item is left. */
static bool item_drop(struct cache *cache, struct item *item)
{
    if (!is_above(cache, item)) {
        item_free(cache, item);
        return false;
    }
    item_empty(cache, item);
    return true;
}

struct item *cache_find(struct cache *cache, struct subject subject)
{
    struct item *item = item_of_key(cache, subject.key);
    return item && item->lease.generation && item_is_about(item, subject) ? item : NULL;
}

struct item *cache_get_leased(struct cache *cache, struct subject subject)
{
    struct item *item = cache_find(cache, subject);
    return item && peers_lease_end(cache->client->peers, &item->lease) ? item : NULL;
}

struct item *cache_get(struct cache *cache, struct subject subject)
{
    struct item *item = cache_get_leased(cache, subject);
    if (!item || cache_aside(cache, subject.key))
        return NULL;
    item_touch(cache, item);
    return item;
}

static size_t changes_of(const struct cache *cache, uint64_t key)
{
    const struct aside *aside = cache_aside(cache, key);
    return aside ? aside->changes : 0;
}

/* A change of an entry sets the listing aside as well as the inode. Any other may be of rights. */
struct item *cache_get_rights(struct cache *cache, uint64_t directory)
{
    struct item *item = cache_get_leased(cache, subject_inode(directory));
    if (!item ||
        changes_of(cache, item->subject.key) > changes_of(cache, lease_key_listing(directory)))
        return cache_get(cache, subject_rights(directory));
    item_touch(cache, item);
    return S_ISDIR(item->inode->mode) ? item : NULL;
}

static struct shared_directory *shared_slot(struct cache *cache, uint64_t directory)
{
    return &cache->shared[lease_key_inode(directory) % SHARED_SLOTS];
}

bool cache_is_shared(struct cache *cache, uint64_t directory)
{
    const struct shared_directory *slot = shared_slot(cache, directory);
    return slot->ino == directory && slot->until_ns > env_now(cache->client->env);
}

void cache_note_own_change(struct cache *cache, uint64_t directory)
{
    struct shared_directory *slot = shared_slot(cache, directory);
    if (slot->ino == directory)
        slot->contested_until_ns = env_after(cache->client->env, SHARED_FOR_NS);
}

static bool is_kept_below(struct cache *cache, const struct item *name)
{
    uint64_t directory = name->subject.ino;
    return cache_is_shared(cache, directory) &&
           (!S_ISDIR(name->type) ||
            shared_slot(cache, directory)->contested_until_ns > env_now(cache->client->env));
}

uint64_t cache_hand_up(struct cache *cache, struct item *item)
{
    if (item->subject.kind == ITEM_NAME && is_kept_below(cache, item))
        return 0;
    uint64_t until_ns = peers_lease_end(cache->client->peers, &item->lease);
    if (cache->client->above.drop_name) {
        item->handed_until_ns = MAX(item->handed_until_ns, until_ns);
        item->handings = ++cache->handings;
    }
    return until_ns;
}

struct item *cache_claim(struct cache *cache, struct subject subject)
{
    struct item *item = item_of_key(cache, subject.key);
    if (item) {
        item_touch(cache, item);
        return item_is_about(item, subject) ? item : NULL;
    }
    item = g_malloc0(sizeof *item + subject.name.size);
    item->subject = subject;
    item->subject.name =
        span_of_field(copy_field((uint8_t *)(item + 1), field_of_span(subject.name)));
    g_hash_table_add(cache->items, item);
    TAILQ_INSERT_TAIL(&cache->by_use, item, by_use);
    return item;
}

void cache_weigh(struct cache *cache, struct item *item)
{
    item_weigh(cache, item);
    item_touch(cache, item);
    if (item->subject.kind == ITEM_LISTING && item->bytes > cache->bytes_max / 2)
        item_free(cache, item);
}

void cache_drop(struct cache *cache, uint64_t key)
{
    struct item *item = item_of_key(cache, key);
    if (item)
        item_drop(cache, item);
}

void cache_trim(struct cache *cache)
{
    for (size_t skips = 0; cache->bytes > cache->bytes_max && skips < TRIM_SKIPS_MAX;) {
        struct item *item = TAILQ_FIRST(&cache->by_use);
        bool was_empty = !item->lease.generation;
        if (item_drop(cache, item)) {
            item_touch(cache, item);
            skips += was_empty;
        }
    }
}

/* ---- What may overtake a reply ---- */

uint64_t cache_moment(const struct cache *cache)
{
    return cache->moment;
}

bool cache_recalled_since(const struct cache *cache, uint64_t key, uint64_t moment)
{
    return cache->recalled_at[key % MOMENT_SLOTS] > moment;
}

bool cache_undisturbed_since(const struct cache *cache, uint64_t key, uint64_t moment)
{
    return !cache_recalled_since(cache, key, moment) &&
           cache->changed_at[key % MOMENT_SLOTS] <= moment && !cache_aside(cache, key);
}

struct aside *cache_aside(const struct cache *cache, uint64_t key)
{
    return g_hash_table_lookup(cache->asides, &key);
}

void cache_set_aside(struct cache *cache, uint64_t key)
{
    struct aside *aside = cache_aside(cache, key);
    if (aside) {
        aside->overlapped = true;
    } else {
        aside = g_new0(struct aside, 1);
        aside->key = key;
        g_hash_table_add(cache->asides, aside);
    }
    aside->changes++;
}

void cache_take_back(struct cache *cache, uint64_t key)
{
    cache->changed_at[key % MOMENT_SLOTS] = ++cache->moment;
    if (--cache_aside(cache, key)->changes == 0)
        g_hash_table_remove(cache->asides, &key);
}

/* ---- Recalls ---- */

void cache_void(struct cache *cache, uint64_t key)
{
    cache->recalled_at[key % MOMENT_SLOTS] = ++cache->moment;
    cache_drop(cache, key);
}

static void note_recall(struct cache *cache, struct item *item)
{
    struct client *client = cache->client;
    uint64_t ino = item->subject.ino;
    bool is_inode = item->subject.kind == ITEM_INODE;
    if (!is_inode || (item->inode && S_ISDIR(item->inode->mode))) {
        struct shared_directory *slot = shared_slot(cache, ino);
        if (slot->ino != ino)
            *slot = (struct shared_directory){ino};
        slot->until_ns = env_after(client->env, SHARED_FOR_NS);
        if (item->subject.kind == ITEM_NAME && S_ISDIR(item->type))
            slot->contested_until_ns = slot->until_ns;
    }
    /* The kernel keeps an inode's ACLs beyond the time of its attributes. */
    if (is_inode && item->handed_until_ns)
        item->handed_until_ns = MAX(item->handed_until_ns, env_after(client->env, ACL_DROP_NS));
}

void cache_recall(struct cache *cache, const uint64_t *keys, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct item *item = item_of_key(cache, keys[i]);
        if (item)
            note_recall(cache, item);
        cache_void(cache, keys[i]);
        if (cache->client->above.recalled)
            cache->client->above.recalled(cache->client->above.context, keys[i]);
    }
}

static void drop_above(struct cache *cache, uint64_t key)
{
    struct item *item = item_of_key(cache, key);
    if (!item || !is_above(cache, item))
        return;

    const struct client_cache_above *above = &cache->client->above;
    uint64_t handings = item->handings;
    if (item->subject.kind == ITEM_NAME) {
        g_autoptr(GBytes) name = g_bytes_new(item->subject.name.data, item->subject.name.size);
        above->drop_name(above->context, item->subject.ino, span_of_bytes(name),
                         item->handed_until_ns);
    } else {
        above->drop_inode(above->context, item->subject.ino, false, item->handed_until_ns);
    }
    /* Only now, so that a repeat of the recall is not confirmed early. */
    item = item_of_key(cache, key);
    if (!item || item->handings != handings)
        return;
    item->handed_until_ns = 0;
    if (!item->lease.generation)
        item_free(cache, item);
}

void cache_drop_above(struct cache *cache, const uint64_t *keys, size_t count)
{
    for (size_t i = 0; i < count && !env_stopping(cache->client->env); i++)
        drop_above(cache, keys[i]);
}

void cache_drop_all_above(struct cache *cache)
{
    g_autoptr(GArray) keys = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (struct item *item = TAILQ_FIRST(&cache->by_use); item; item = TAILQ_NEXT(item, by_use))
        if (is_above(cache, item))
            g_array_append_val(keys, item->subject.key);
    cache_drop_above(cache, (uint64_t *)(void *)keys->data, keys->len);
}

/* ---- The whole ---- */

size_t cache_bytes(const struct cache *cache)
{
    return cache->bytes;
}

struct cache *cache_create(struct client *client)
{
    struct cache *cache = g_new0(struct cache, 1);
    cache->client = client;
    cache->items = g_hash_table_new(hash_number, g_int64_equal);
    TAILQ_INIT(&cache->by_use);
    cache->bytes_max = client->config->client_cache_bytes / 2; /* the rest is for file data */
    cache->asides = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    return cache;
}

void cache_destroy(struct cache *cache)
{
    for (struct item *item = TAILQ_FIRST(&cache->by_use), *next; item; item = next) {
        next = TAILQ_NEXT(item, by_use);
        item_free(cache, item);
    }
    g_hash_table_destroy(cache->items);
    g_hash_table_destroy(cache->asides);
    g_free(cache);
}
