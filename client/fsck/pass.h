/* pass.h: one reading of the whole cluster, and what looked wrong in it. */
#pragma once
#include "client/fsck/fsck.h"
#include "format/keys.h"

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

/* Visits every key of a partition, or with a generation, every key of an inode in that snapshot. */
typedef void key_visitor(void *context, const struct key_fields *key, struct span value);
int pass_read_partition(struct pass *pass, uint32_t partition, uint32_t snapshot,
                        key_visitor *visit, void *context);

/* For a struct of this size that begins with its id, in a table made by pass_table(). */
GHashTable *pass_table(void);
void *pass_find_or_add(GHashTable *table, uint64_t id, size_t size);

/* accounts.c: usage, totals, membership of trees, and expiry. */
struct account_check *account_check_create(struct pass *pass);
void account_check_key(struct account_check *check, const struct key_fields *key,
                       struct span value);
void account_check_end_partition(struct account_check *check, uint32_t partition);
void account_check_end(struct account_check *check);
void account_check_destroy(struct account_check *check);

/* snapshots.c: the catalog against the partitions, what is kept for them, and what they show. */
struct snapshot_check *snapshot_check_create(struct pass *pass);
void snapshot_check_key(struct snapshot_check *check, const struct key_fields *key,
                        struct span value);
void snapshot_check_end_partition(struct snapshot_check *check, uint32_t partition);
int snapshot_check_end(struct snapshot_check *check); /* waits */
void snapshot_check_destroy(struct snapshot_check *check);

/* content.c: extents, the records of slices, and the copies that chunkservers really have. */
struct content_check *content_check_create(struct pass *pass);
void content_check_destroy(struct content_check *check);

/* Keys come in order. */
void content_check_key(struct content_check *check, const struct key_fields *key,
                       struct span value);

/* Asks the chunkservers, and waits. */
void content_check_end_partition(struct content_check *check);
void content_check_end(struct content_check *check);
