/*
 * handles.h: the inodes that this client has open. The servers ask for them before they free an
 * orphan. For each, this also knows what the pages in the cache above are worth.
 */
#pragma once
#include "client/session/session.h"

/* One inode that is open, any number of times. */
struct hold {
    uint64_t ino;
    size_t users;
    GList link;
    GQueue lock_owners;   /* see lock_sets.h; each is one of the users */
    GArray *lost_serials; /* of the handles through which a lost lock was taken; or NULL */

    bool has_pages;          /* it is a regular file, and has been opened */
    uint64_t pages_version;  /* the data_version that the pages above show, or PAGES_UNKNOWN */
    uint64_t reopen_cold_ns; /* until then, an open may not have dropped the older pages yet */
    bool polling;
};

struct handles {
    struct client *client;
    GHashTable *by_ino;
    GQueue holds;
    uint64_t last_serial;

    /* life.c */
    uint64_t life, evicted_life, losses;
    uint64_t serial_at_loss, serial_at_eviction; /* the last handle that was open then */
    bool recovering;
    struct waitq recovered;

    bool watching_pages;
    size_t polls;

    GQueue lock_waits;
    uint64_t last_ticket;
};

struct handles *handles_create(struct client *client);
void handles_destroy(struct handles *handles);

struct hold *hold_find(const struct handles *handles, uint64_t ino); /* or NULL */
struct hold *hold_take(struct handles *handles, uint64_t ino);
void hold_release(struct handles *handles, struct hold *hold);

/* The open inodes whose primary is this server. The caller frees the array. */
GArray *handles_held_at(const struct handles *handles, uint64_t server);

/* ---- Pages ---- */

bool handles_pages_are_stale(const struct handles *handles, const Pb__Inode *inode);

/* Has the pages of an open file dropped if they are stale, and waits for that. Never call it for a
 * read or a write, during which the kernel has pages locked. */
void handles_freshen_pages(struct handles *handles, const Pb__Inode *inode);

/* The same for every open file, since a lock on one may guard any other. */
void handles_check_all_pages(struct handles *handles);

/* Only this client's own writes, which went through the pages, lie between the two versions. */
void handles_note_own_write(struct handles *handles, uint64_t ino, uint64_t from_version,
                            uint64_t to_version);

/*
 * life.c: coming back after a fence or a power cut.
 *
 * Servers refuse a change from a client that may have lost a lock and not know it. The map then
 * tells the client so. It pauses its changes, states each lock in question again, and goes on as if
 * nothing had happened. Only a lock that another has taken is a *loss*: all that was buffered or
 * under way at that moment is dropped.
 */

void life_start(struct handles *handles);

/* Goes on under the next life, unless this one is over already. */
void life_end(struct handles *handles, uint64_t life);

/* Pauses changes until no lock is in doubt, if any is. Does not wait. */
void life_review(struct handles *handles);
int life_await(struct handles *handles); /* the end of that pause */

void life_note_loss(struct handles *handles);
