/*
 * fsck.h: checks a running cluster, and changes nothing. It needs an admin key.
 *
 * Partitions are read one after another, so a change under way can look like damage. What looks
 * wrong is therefore looked at again, and reported only if it stays.
 */
#pragma once
#include "rpc/router.h"

struct fsck_report {
    uint64_t directories, files, orphans;
    GPtrArray *problems; /* lines of printable text, each naming a path where there is one */
};

struct fsck_progress {
    int pass;       /* from 1 */
    bool comparing; /* the copies, after the tree has been read */
    uint32_t partitions_done;
    uint64_t inodes;
};

typedef void fsck_watcher(void *context, const struct fsck_progress *progress);

/* Waits, and tells the watcher, unless NULL, of each step. Returns 0 when the check is done,
 * whatever it found; then free the report. */
int fsck_run(struct env *env, struct rpc *rpc, struct router *router, fsck_watcher *watcher,
             void *context, struct fsck_report *out);

void fsck_report_free(struct fsck_report *report);
