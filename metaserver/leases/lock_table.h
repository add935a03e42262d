/* lock_table.h: when locks conflict. Pure functions on the records of format/session.proto. */
#pragma once
#include <stdbool.h>

#include "format/session.pb-c.h"

/* Are its ranges in order, apart, and within a file's bounds? The rest needs that. NULL is not. */
bool lock_set_is_valid(const Pb__LockSet *set);

bool lock_sets_share_owner(const Pb__LockSet *a, const Pb__LockSet *b);
bool lock_sets_share_ranges(const Pb__LockSet *a, const Pb__LockSet *b);

/* The first range of `held` that `wanted` cannot be granted beside, or NULL. */
Pb__LockRange *lock_set_conflict(const Pb__LockSet *held, const Pb__LockSet *wanted);

/* The first set that conflicts with `wanted`, or NULL. */
const Pb__LockSet *lock_table_conflict(const Pb__LockTable *table, const Pb__LockSet *wanted);

/* Takes the set of this one's owner out of the table, without freeing it. Returns whether it had
 * one. */
bool lock_table_remove(Pb__LockTable *table, const Pb__LockSet *owner);

size_t lock_table_range_count(const Pb__LockTable *table);

/*
 * lock_grants.c: what a partition has granted since a power cut. Pure functions.
 *
 * Locks are not synced, so a cut may lose one. Its client may come back at any time, and keeps it
 * unless another has had it meanwhile, even if that one has let go again. So after a cut a
 * partition lists what it grants, on disk, up to a bound. Beyond that any lock may have been taken.
 */

#define LOCK_GRANTS_MAX 64

/* Returns the list after this grant, for message_free(); or NULL if it says that already. */
Pb__LockGrants *lock_grants_add(const Pb__LockGrants *grants, uint64_t cut_epoch, uint64_t ino,
                                const Pb__LockSet *set);

/* May another client have had a lock in the way of this set, since a cut after `held_epoch`? */
bool lock_grants_rule_out(const Pb__LockGrants *grants, uint64_t held_epoch, uint64_t ino,
                          const Pb__LockSet *set);

/*
 * lock_queue.c: those who wait for locks, in order of arrival. Reads no clock and does no I/O.
 *
 * It is a ticket's *turn* when no lock is in its way, and no earlier ticket whose turn it is. A
 * ticket that is itself blocked holds nobody up, so waiting adds no deadlock to those of the locks.
 */

struct lock_queue;

struct lock_queue *lock_queue_create(void);
void lock_queue_destroy(struct lock_queue *queue);

/* Gives the request's ticket a place, or keeps the one that it has, until `until_ns`. The request
 * needs a set and an awaited range. A full queue takes no more, who are then served out of turn. */
void lock_queue_join(struct lock_queue *queue, const Pb__SetLocksRequest *request,
                     uint64_t until_ns);
void lock_queue_leave(struct lock_queue *queue, const Pb__LockTicket *ticket);
/* Drops the tickets whose time is over. Returns whether any is left. */
bool lock_queue_expire(struct lock_queue *queue, uint64_t now_ns);

bool lock_queue_has(const struct lock_queue *queue, uint64_t ino);

/* Is it the turn of an earlier ticket that wants what this request does? */
bool lock_queue_defers(struct lock_queue *queue, const Pb__LockTable *table,
                       const Pb__SetLocksRequest *request);

/* Visits the tickets whose turn it is, but each only once after it joined. */
typedef void lock_ticket_visitor(void *context, const Pb__LockTicket *ticket);
void lock_queue_call(struct lock_queue *queue, uint64_t ino, const Pb__LockTable *table,
                     lock_ticket_visitor *visit, void *context);
