/* state.h: what the files of this folder share. None of it is needed after a restart. */
#pragma once
#include <errno.h>

#include "format/inode.h"
#include "format/room.h"
#include "format/trees.h"
#include "metaserver/partition/tasks.h"
#include "metaserver/partition/term.h"
#include "metaserver/room/room.h"

struct room {
    struct engine *engine;
    struct env *env;
    struct bank *bank;
    round_step *step;

    /* usage.c */
    GTree *limits; /* struct limit, by its account */
    uint64_t limits_until_ns;
    uint64_t freeing_until_ns;
    bool has_new_orphans; /* with data, that cannot be freed before all clients are known */

    /* charges.c */
    struct grants *grants;
    GQueue kept_charges;

    /* quotas.c, at the catalog's primary */
    struct task *count;
    GTree *counted; /* the Pb__Account of each quota, as the last whole round found it */
    bool count_is_new;
    struct turns counting;
};

void quotas_start(struct room *room);
void statfs_start(struct room *room);

/* ---- usage.c ---- */

extern const struct term_state_type term_usage_type;
/* The accounts that a set of inodes is charged to. */
size_t usage_account_count(const Pb__Usage *usage);
Pb__Account usage_account(const Pb__Usage *usage, size_t index);
bool usage_has_account(const Pb__Usage *usage, const Pb__Account *account);
/* What a set of inodes has set aside, in bytes with the default number of copies. */
int64_t usage_reserved_space(const struct room *room, const Pb__Usage *usage);
/* Answers a round's COUNT. `sums` gets all but the accounts. */
int usage_report(struct room *room, const Pb__RoundRequest *request, GTree *accounts,
                 Pb__Accounts *sums);

/* ---- charges.c ---- */

/* Has the op pay out of this server's grants for an inode that counts for `after` instead of
 * `before`, and wait for more if need be. Gives -EDQUOT, -ENOSPC or -ERR_RUN_AGAIN. */
int charges_add(struct op *op, const Pb__Usage *before, const Pb__Usage *after);
/* Adds the room of prepared transactions to the accounts that a count has found. Gives -EAGAIN
 * while the partition has one from an earlier primary, whose room is not known. */
int charges_count_kept(struct room *room, struct term *term, GTree *accounts);

/* round.c: round_run() that adds what was counted to `accounts`, and gathers in `sums` what is
 * reserved and being freed. */
int round_count(struct engine *engine, const Pb__RoundRequest *request, GTree *accounts,
                Pb__Accounts *sums);
