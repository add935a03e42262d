/* story.h: one simulated cluster for a test of names, and ways to hold its messages up. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "format/namespace.h"
#include "sim/cluster/verbs.h"

extern struct sim *sim;
extern struct sim_node *the_mount;

void story_begin(struct sim_config config);
void story_end(void);

/* Makes a directory below `parent` whose primary is not that of `apart_from`. Free the path. */
char *mkdir_apart(const char *parent, const char *apart_from);

/* Starts a rename in the background. */
struct renaming {
    const char *from, *to;
    unsigned flags;
    struct sim_job job;
};
void rename_begin(struct renaming *renaming, struct sim_node *on);
int rename_end(struct renaming *renaming);

/* From now on, drops the requests of this method, or its replies; NULL for none. */
void drop_messages(const struct rpc_method *method, bool replies);
/* Runs until one has been dropped. */
void await_drop(void);

/* What fsck finds, a line each; "" if it is clean. Valid until the next call. */
const char *fsck_text(void);

/* With one copy of each partition and no periodic sync for 20 s, a sync of one server leaves the
 * others' tails to be lost. */
void story_begin_with_single_copies(uint64_t seed);
/* Takes all that is not synced. Then it starts the mount, and the servers that are not retired. */
void cut_power_and_return(void);
