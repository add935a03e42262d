/*
 * room.h: space and quota, as the floors above see them. The *bank*, at the catalog's primary,
 * gives out grants; this server pays out of its own for what its ops add. See
 * docs/internals/room.md.
 */
#pragma once
#include "client/room/grants.h"
#include "format/trees.pb-c.h"
#include "metaserver/data/cells/cell.h"
#include "metaserver/partition/op.h"

static inline struct room *room_of(const struct engine *engine)
{
    return engine->floors[FLOOR_ROOM];
}

/* Serves the bank's method at once, so that a server that is starting is not taken for one
 * without. */
void room_create(struct engine *engine);
void room_start(struct engine *engine);
void room_destroy(struct room *room); /* after env_stop() */

/* Counts an inode that changes. `old` is NULL for a new one, and `new` for one that goes. Gives
 * -EDQUOT or -ENOSPC if a client's op has no room for that. */
int room_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new);

/* Does no quota limit the number of such inodes, and is no metaserver known to be short of space?
 */
bool room_is_ample(struct op *op, const Pb__Inode *inode);

/* For a transaction's part that was tried and unstaged: its room stays taken while it is
 * prepared. */
void charges_keep_for(struct op *op, uint64_t transaction);

/* Takes the space for copies that this server is to make by itself, lest they use up what a write
 * was promised. Waits, and gives -EAGAIN if it is not to be had. Redeem the pledge once they are
 * stored. */
int room_pledge(struct room *room, struct new_copies copies, struct pledge *pledge);
void room_redeem(struct room *room, struct pledge *pledge);

bool room_may_have_quotas(const struct room *room);

/* Says that space is on its way back, which a write should wait for rather than fail: from slices
 * that are to be deleted, or from a part of one, which takes a compaction. */
void room_note_freeing(struct room *room, bool by_compaction);

/* What statfs shows. Returns false while reports are missing. Does not wait. */
bool room_space(struct engine *engine, Pb__CellSpace *out);

/* ---- Accounts ---- */

/* A table of Pb__Account, each its own key. */
GTree *accounts_create(void);
Pb__Account *accounts_find_or_add(GTree *accounts, Pb__Account__Kind kind, uint64_t id);
/* Gives an array of pointers, which the caller frees. */
Pb__Account **accounts_list(GTree *accounts, size_t *count);

/* ---- Rounds, each of which takes one request from the catalog to every partition ---- */

/* A partition's part in any verb but COUNT. It may wait. */
typedef int round_step(struct engine *engine, uint32_t partition, const Pb__RoundRequest *request);
void round_serve(struct room *room, round_step *step);

/* Returns 0 only if every partition's primary did it. Only a revert has a `pass`. Waits. */
int round_run(struct engine *engine, Pb__RoundRequest__Verb verb, Pb__Snapshot *snapshot,
              uint64_t pass);
