/*
 * cache.h: what this client knows under leases, by lease key, within a bound on memory.
 * exchange.c fills it. A pointer to an item lasts until the next wait or cache_trim().
 */
#pragma once
#include <sys/queue.h>

#include "client/session/dirents.h"
#include "client/session/peers.h"

enum item_kind { ITEM_INODE, ITEM_NAME, ITEM_LISTING, ITEM_RIGHTS };

/* What a lease covers. */
struct subject {
    uint64_t key;
    enum item_kind kind;
    uint64_t ino; /* the inode, or the directory */
    struct span name;
};

struct subject subject_inode(uint64_t ino);
struct subject subject_name(uint64_t directory, struct span name);
struct subject subject_listing(uint64_t directory);
struct subject subject_rights(uint64_t directory); /* its item has `inode` and `xattrs` */

#define PAGES_UNKNOWN UINT64_MAX

/* An empty item has no lease, and stays only to remember that the cache above has a copy. */
struct item {
    struct subject subject; /* first, so that the table can hash an item */
    struct lease lease;
    uint64_t handed_until_ns; /* how long the cache above may have it */
    uint64_t handings;        /* changes each time that it is handed up */
    size_t bytes;
    TAILQ_ENTRY(item) by_use;
    union {
        struct {
            Pb__Inode *inode;       /* from inode_share() */
            GBytes *content;        /* or NULL if unknown */
            Pb__Xattrs *xattrs;     /* likewise */
            uint64_t pages_version; /* the data_version of the pages above, at the last close */
            uint64_t refused_ns;    /* for rights: when a lease on the whole inode last was */
        };
        struct {
            uint64_t target; /* 0 if the name is absent */
            uint32_t type;
        };
        struct dirents *dirents;
    };
};

/* A copy for g_rc_box_acquire() and g_rc_box_release(), without `shards`. */
Pb__Inode *inode_share(const Pb__Inode *inode);

struct cache *cache_create(struct client *client);
void cache_destroy(struct cache *cache);
size_t cache_bytes(const struct cache *cache);

/* ---- Reading ---- */

/* The item if it may be served: its lease holds, and no change of our own is under way. */
struct item *cache_get(struct cache *cache, struct subject subject);

/* The item if its lease holds, so that no other client can have changed it. */
struct item *cache_get_leased(struct cache *cache, struct subject subject);

/* An item that may be served for what lease_key_rights() covers, though entries are changing. */
struct item *cache_get_rights(struct cache *cache, uint64_t directory);

/* The item unless it is empty, whatever has become of its lease. */
struct item *cache_find(struct cache *cache, struct subject subject);

/* Have other clients changed the directory lately? */
bool cache_is_shared(struct cache *cache, uint64_t directory);

/* Notes that this client is about to change a name in the directory. */
void cache_note_own_change(struct cache *cache, uint64_t directory);

/* Notes that the cache above gets an item from cache_get(), and returns for how long. */
uint64_t cache_hand_up(struct cache *cache, struct item *item);

/* ---- Filling ---- */

/* Orders requests and what may overtake their replies. */
uint64_t cache_moment(const struct cache *cache);

bool cache_recalled_since(const struct cache *cache, uint64_t key, uint64_t moment);

/* Has neither a recall nor a change of our own come between a request and its reply? */
bool cache_undisturbed_since(const struct cache *cache, uint64_t key, uint64_t moment);

/* Finds or makes the item, which the caller fills, gives a lease and weighs. Returns NULL if some
 * other subject has the same key. */
struct item *cache_claim(struct cache *cache, struct subject subject);
void cache_weigh(struct cache *cache, struct item *item); /* may drop a listing that is too large */
void cache_drop(struct cache *cache, uint64_t key);
void cache_trim(struct cache *cache);

/* A key that changes of our own are working on. */
struct aside {
    uint64_t key;
    size_t changes;
    bool overlapped;         /* there have been two at once, in an order that is not known */
    uint64_t newest_version; /* of an inode, among their replies */
};

void cache_set_aside(struct cache *cache, uint64_t key);
struct aside *cache_aside(const struct cache *cache, uint64_t key); /* or NULL */
void cache_take_back(struct cache *cache, uint64_t key);

/* ---- Recalls ---- */

/* Drops the item, and voids the grants of this key in replies that are under way. */
void cache_void(struct cache *cache, uint64_t key);

/* The same at a server's word. */
void cache_recall(struct cache *cache, const uint64_t *keys, size_t count);

/* These wait until the cache above has dropped what it was handed. */
void cache_drop_above(struct cache *cache, const uint64_t *keys, size_t count);
void cache_drop_all_above(struct cache *cache);
