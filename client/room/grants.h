/*
 * grants.h: the space and quota that one client or metaserver holds from the bank.
 *
 * What is held is *spare* or *pledged*. Spare room is topped up in the background, and the bank may
 * take it back at any time. Pledged room belongs to a write that has returned, and stays until that
 * is committed. docs/internals/room.md has the whole protocol.
 */
#pragma once
#include "format/limits.h"
#include "format/room.h"
#include "rpc/router.h"

#define WRITE_CLAIMS_MAX (TREE_DEPTH_MAX + 4) /* a user, a group, the trees, and space */

struct grants;

/* `hurry` is called when the bank waits for pledges to be redeemed; it may be NULL, and must not
 * wait. Nothing is sent before the first use. */
struct grants *grants_create(struct env *env, struct rpc *rpc, struct router *router,
                             void (*hurry)(void *context), void *context);
void grants_destroy(struct grants *grants); /* after env_stop() */

/* Stays in touch with the bank from now on, whether or not anything is held. */
void grants_keep_in_touch(struct grants *grants);

/* Gives everything back, and waits a short while for that. */
void grants_leave(struct grants *grants);

/* True also while that is not known. */
bool grants_any_quota(const struct grants *grants);
void grants_expect_quotas(struct grants *grants);

/* False while the catalog's primary is of a release without grants. Then every claim is covered. */
bool grants_have_bank(const struct grants *grants);

/* True while the bank has not answered for longer than a failover takes. */
bool grants_bank_is_away(const struct grants *grants);

/* Is the cluster so full that a chunkserver may have no room for a large write? */
bool grants_space_is_scarce(const struct grants *grants);

/* Changes whenever a quota may have. */
uint64_t grants_edition(const struct grants *grants);

/* Is so much spare now? Either way, more is asked for if little is. Does not wait. */
bool grants_cover(struct grants *grants, const struct claim *claims, size_t count);

/* Asks for the claims, which are then spare until the next wait. Gives -ENOSPC, -EDQUOT or a wait's
 * error. Unless it `insists`, quota is refused as soon as it is not at hand. Gives -ERR_NO_BANK
 * at the moment when the bank is found to be away. */
int grants_await(struct grants *grants, const struct claim *claims, size_t count, bool insists,
                 uint64_t deadline_ns);

/* For room that has just been used, as the bank's next count will show. */
void grants_spend(struct grants *grants, const struct claim *claims, size_t count);

/* Room for writes that have returned. All zeros is an empty one. */
struct pledge {
    GList link;
    uint64_t edition, forfeits;
    bool has_bank;
    size_t count;
    struct claim claims[WRITE_CLAIMS_MAX];
};

/* Adds claims that are covered to the pledge. They must all be for the same owners. */
void grants_pledge(struct grants *grants, const struct claim *claims, size_t count,
                   struct pledge *pledge);

/* Returns 1 if the pledge's quota is still this holder's, 0 if it may not be, or a wait's error. */
int grants_confirm(struct grants *grants, const struct pledge *pledge, uint64_t deadline_ns);

/* The writes are committed or dropped. */
void grants_redeem(struct grants *grants, struct pledge *pledge);
