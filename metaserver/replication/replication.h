/*
 * replication.h: each partition as a key-value store whose changes reach all its copies in order.
 *
 * A *term* is an unbroken run of this server as a partition's primary. Within it, what was
 * submitted stays, and positions only grow. Calls that name a term give -ERR_NOT_PRIMARY once it is
 * over; its last batches may or may not live on.
 */
#pragma once
#include "base/overlay.h"
#include "metaserver/membership/membership.h"

struct replication;
struct partition; /* lives as long as the server */

/* Opens the store and replays the journal, or logs why not. Waits. */
int replication_open(const struct runtime *runtime, struct membership *membership,
                     struct replication **out);

/* Hands over what it can, has its copies dropped where enough are left, stops taking changes, and
 * syncs. Waits. */
void replication_leave(struct replication *replication, uint64_t deadline_ns);

void replication_destroy(struct replication *replication); /* after env_stop() */

/* NULL before the first map, or if there is no such partition. */
struct partition *replication_partition(struct replication *replication, uint32_t index);

/* Any may be NULL. Watchers are called in the order of registration. */
struct partition_watcher {
    /* A term has begun: the copies agree, and all that they hold is on disk. Must not wait. */
    void (*opened)(void *context, struct partition *partition);
    /* Before a handover. Returns 0 when no client holds a lease. Requests are served until then, so
     * none may be granted while partition_is_yielding(). */
    int (*yielding)(void *context, struct partition *partition);
    /* The term is over. Must not wait. Not called when the env stops. */
    void (*closed)(void *context, struct partition *partition);
    void *context;
};

void replication_watch(struct replication *replication, const struct partition_watcher *watcher);

/* Gives the link of a client that has been heard lately, or 0. Must not wait. */
typedef link_id client_finder(void *context, uint64_t client);
void replication_find_clients(struct replication *replication, client_finder *find, void *context);

/* Until when, by env_now(), no other server can begin to serve a partition that this one serves. */
uint64_t replication_lease_end_ns(struct replication *replication);

uint32_t partition_index(const struct partition *partition);
uint64_t partition_term(const struct partition *partition); /* 0 while there is none */
uint64_t partition_epoch(const struct partition *partition);
uint64_t partition_position(const struct partition *partition); /* of the last batch submitted */
uint64_t partition_durable(const struct partition *partition);  /* the last on every copy's disk */
bool partition_is_yielding(const struct partition *partition);

/* Is its disk, or a successor's, so nearly full that only changes which free space should be
 * made? */
bool replication_short_of_space(const struct replication *replication);

/* The room of all the metaservers for one copy of everything, judged by those that this one shares
 * partitions with. Nothing is free while one of those is short of space. */
struct store_room {
    uint64_t used_bytes, free_bytes;
};

struct store_room replication_room(const struct replication *replication);

/*
 * Waits until this server may read the partition or, with `to_change`, submit to it. That holds
 * until the caller's next wait; if it holds already, this does not wait. Returns -ERR_NOT_PRIMARY
 * when the map names another primary.
 */
int partition_await(struct partition *partition, bool to_change);

/* These see every batch submitted, replicated or not, and do not wait. A damaged store gives -EIO
 * if no other copy has the keys, and otherwise -ERR_RUN_AGAIN: begin again at partition_await(). */
int partition_get(struct partition *partition, struct span key, GBytes **out); /* or -ENOENT */
int partition_scan(struct partition *partition, struct span from, struct span to,
                   scan_visitor *visit, void *context);

/* Applies the changes as one batch, sends it on its way, and returns its position: the last plus
 * one. Does not wait. */
uint64_t partition_submit(struct partition *partition, const struct overlay *changes);

/* The same for a batch that nobody waits for yet. It saves messages by leaving with the next one,
 * or when somebody does wait, or else after 2 ms. */
uint64_t partition_submit_unhurried(struct partition *partition, const struct overlay *changes);

/* Wait until every in-sync copy has the position: in its journal, or on its disk. A sync is asked
 * for only with `hurry`; otherwise the periodic one is awaited. */
int partition_await_replicated(struct partition *partition, uint64_t term, uint64_t position);
int partition_await_durable(struct partition *partition, uint64_t term, uint64_t position,
                            bool hurry);

/* Notes that somebody waits for that, so that successors hold no acks back. */
void partition_want_acks(struct partition *partition, uint64_t position, bool on_disk);

/* "Every in-sync copy" may have come to mean this one alone. That will do for a read; before a
 * change is acknowledged, this waits until there are two, unless the cluster keeps only one. */
int partition_await_copies(struct partition *partition, uint64_t term);

/* Who waits for a reply: the metaserver, or if that is 0, the client. */
struct asker {
    uint64_t client, metaserver;
};

/*
 * Has the copies send the reply to the asker, as receipts for the batch that has just been
 * submitted and that its stamp names. Returns true once they have, and the batch is replicated or,
 * with `on_disk`, durable; this server hears of that up to 20 ms after the asker. After
 * false the caller must wait and reply as usual, though the asker may have its receipts.
 */
bool partition_answer(struct partition *partition, struct asker asker, const Pb__Envelope *reply,
                      bool on_disk);
