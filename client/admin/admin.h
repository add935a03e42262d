/* admin.h: what operators do to the cluster. It needs the admin key, and every call waits. */
#pragma once
#include "format/membership.h"
#include "rpc/router.h"

struct admin {
    struct env *env;
    const struct config *config;
    struct rpc *rpc;
    struct router *router;
    const GPtrArray *daemons; /* of struct conf_daemon: those that should be members; or NULL */
};

/*
 * Has the command applied, through any election, and waits until router_map() shows it. Returns 0;
 * or a refusal or a wait's error, with *why set to a sentence that the caller frees.
 */
int admin_change_map(const struct admin *admin, const Pb__Command *command, uint64_t deadline_ns,
                     char **why);

/* ---- When a majority of the voters is gone for good ---- */

struct survey;

struct rebuild_plan {
    struct map *map;   /* the newest that a survivor has */
    char *address;     /* of that survivor */
    GArray *survivors; /* their ids */
    size_t lost_partitions;
};

/* Takes the members that answered for the survivors. Fails if they need no rebuild. */
int admin_plan_rebuild(const struct survey *survey, struct rebuild_plan *plan, char **why);
void rebuild_plan_clear(struct rebuild_plan *plan);

/* Removes every other metaserver for good. */
int admin_rebuild(const struct admin *admin, const struct rebuild_plan *plan, bool accept_loss,
                  char **why);
