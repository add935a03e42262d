/*
 * lock_queue.h: those who wait for locks, in order of arrival. Reads no clock and does no I/O.
 *
 * It is a ticket's *turn* when no lock is in its way, and no earlier ticket whose turn it is. A
 * ticket that is itself blocked holds nobody up, so waiting adds no deadlock to those of the locks.
 */
#pragma once
#include "metaserver/leases/lock_table.h"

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
