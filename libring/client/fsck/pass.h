/* pass.h: one reading of the whole cluster, and what looked wrong in it. */
#pragma once
#include "client/fsck/fsck.h"
#include "wire/keys.h"

#define FSCK_CALL_TIMEOUT_NS SECONDS(30)

struct finding {
    uint64_t ino;     /* that it is about, or 0 */
    uint64_t version; /* of that inode, or 0 */
    char text[];
};

struct pass {
    struct env *env;
    struct rpc *rpc;
    struct router *router;
    struct fsck_report counts;
    GTree *findings; /* a set, by inode and text */

    int number;
    fsck_watcher *watcher; /* or NULL */
    void *watcher_context;
};

void pass_show_progress(const struct pass *pass, bool comparing, uint32_t partitions_done);

void pass_report(struct pass *pass, uint64_t ino, uint64_t version, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* tree.c: entries, inodes, link counts and reachability. Keys come in order. */
struct tree_check *tree_check_create(struct pass *pass);
void tree_check_key(struct tree_check *check, const struct key_fields *key, struct span value);
void tree_check_end_partition(struct tree_check *check, uint32_t partition);
void tree_check_end(struct tree_check *check);
void tree_check_destroy(struct tree_check *check);

/* copies.c: do the copies of each partition hold the same? Waits. */
int copies_check(struct pass *pass);
