/*
 * exchange.h: one request to a partition, and what its reply teaches the cache.
 *
 * A change names what it touches beforehand. Those leases are set aside, so that the server need
 * not recall them, and the reply then patches what is cached under them. Whatever the reply does
 * not speak of is dropped.
 */
#pragma once
#include "client/session/cache.h"

#define TOUCHED_MAX 8 /* a rename's two names, listings, directories and inodes */

/* Declare as g_auto(scoped_exchange) exchange = {.client = client}, and use it for one request. */
struct exchange {
    struct client *client;
    const struct client_user *user; /* or NULL */
    GBytes *data;                   /* or NULL */
    uint64_t timeout_ns;            /* 0 for the configured one */
    bool changes_xattrs;

    rpc_reply reply;
    uint32_t partition;
    uint64_t began; /* a cache_moment() */
    uint64_t began_ns;
    bool sent;
    int result;
    size_t touched_count;
    uint64_t touched[TOUCHED_MAX];
    bool patched[TOUCHED_MAX];
};

/* A miss in a smaller directory brings its listing, which answers all further misses. */
#define LISTING_BELOW 256

void exchange_end(struct exchange *exchange);
typedef struct exchange scoped_exchange;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(scoped_exchange, exchange_end)

void exchange_touch(struct exchange *exchange, struct subject subject);

/* Sends to the partition of `ino`. Pass the reply's parts to the calls below, and end the exchange,
 * before the next wait. */
int exchange_send(struct exchange *exchange, const struct rpc_method *method, uint64_t ino,
                  const void *body);

/* Each ignores NULL. */
struct item *exchange_take_attr(struct exchange *exchange, const Pb__Attr *attr); /* or NULL */
void exchange_take_xattrs(struct exchange *exchange, const Pb__Attr *attr,
                          const Pb__Xattrs *xattrs);
void exchange_take_name(struct exchange *exchange, uint64_t directory, struct span name,
                        const Pb__Dirent *dirent);
void exchange_take_listing(struct exchange *exchange, uint64_t directory, uint64_t after_cookie,
                           const Pb__Listing *listing);

/* Takes all of a Pb__LookupReply. Gives -EPROTO if it has no entry. */
int exchange_take_lookup(struct exchange *exchange, uint64_t directory, struct span name);

/* Takes each inode of a Pb__ChangeReply. */
void exchange_take_changed_attrs(struct exchange *exchange);

/* Fills the view from an inode of the reply. Gives -EPROTO unless `attr` describes `ino`. */
int exchange_view(const Pb__Attr *attr, uint64_t ino, inode_view *out);

/* The same with that inode's part of a Pb__ChangeReply. */
int exchange_view_changed(const struct exchange *exchange, uint64_t ino, inode_view *out);
