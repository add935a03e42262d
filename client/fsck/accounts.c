/* Works out from the inodes what usage, totals and tasks should say. Memory follows the
 * directories. */
#include <inttypes.h>
#include <sys/stat.h>

#include "client/fsck/pass.h"
#include "format/inode.h"
#include "format/trees.h"

enum { BYTES, STORED_BYTES, FILES, DIRECTORIES, AMOUNTS };

struct directory {
    uint64_t ino, parent, version;
    bool is_live;
    uint64_t totals[AMOUNTS];  /* as stored */
    uint64_t pending[AMOUNTS]; /* in deltas and transfers */
    uint64_t found[AMOUNTS];   /* in its files, and in the stored totals of its subdirectories */
    size_t trees;              /* that it is in */
    size_t fewest_trees;       /* of any entry, plus one; 0 if it has none */
};

/* What is left after taking the inodes from the record. */
struct balance {
    uint64_t hash;
    uint32_t uid;
    int64_t bytes, files;
};

struct expiry {
    uint64_t ino, of_inode, of_task;
};

struct account_check {
    struct pass *pass;
    GHashTable *directories;
    GHashTable *balances, *expiries; /* of the partition */
    bool any_joining;
};

struct account_check *account_check_create(struct pass *pass)
{
    struct account_check *check = g_new(struct account_check, 1);
    *check = (struct account_check){pass, pass_table(), pass_table(), pass_table()};
    return check;
}

void account_check_destroy(struct account_check *check)
{
    g_hash_table_destroy(check->directories);
    g_hash_table_destroy(check->balances);
    g_hash_table_destroy(check->expiries);
    g_free(check);
}

static struct directory *directory_of(struct account_check *check, uint64_t ino)
{
    return pass_find_or_add(check->directories, ino, sizeof(struct directory));
}

static struct expiry *expiry_of(struct account_check *check, uint64_t ino)
{
    return pass_find_or_add(check->expiries, ino, sizeof(struct expiry));
}

static void add_totals(uint64_t sum[AMOUNTS], const Pb__Totals *totals)
{
    if (!totals)
        return;
    sum[BYTES] += (uint64_t)totals->bytes;
    sum[STORED_BYTES] += (uint64_t)totals->stored_bytes;
    sum[FILES] += (uint64_t)totals->files;
    sum[DIRECTORIES] += (uint64_t)totals->directories;
}

static void add_packed_totals(uint64_t sum[AMOUNTS], struct span value)
{
    autofree_message(Pb__Totals) totals = message_unpack(&pb__totals__descriptor, value);
    add_totals(sum, totals);
}

static void add_usage(struct account_check *check, const Pb__Usage *usage)
{
    uint64_t owners = (uint64_t)usage->uid << 32 | usage->gid;
    uint64_t hash = usage->n_trees
                        ? checksum_seeded(usage->trees, usage->n_trees * sizeof owners, owners)
                        : owners;
    struct balance *balance = pass_find_or_add(check->balances, hash, sizeof *balance);
    balance->uid = usage->uid;
    balance->bytes += usage->bytes;
    balance->files += usage->files;
}

static void add_inode(struct account_check *check, struct span value)
{
    autofree_message(Pb__Inode) inode = message_unpack(&pb__inode__descriptor, value);
    if (!inode)
        return;
    add_usage(check, &(Pb__Usage){.trees = inode->trees,
                                  .n_trees = inode->n_trees,
                                  .uid = inode->uid,
                                  .gid = inode->gid,
                                  .bytes = -inode_charged_bytes(inode),
                                  .files = -inode_charged_files(inode)});
    if (!inode->nlink)
        return;
    if (inode->expires_sec)
        expiry_of(check, inode->ino)->of_inode = (uint64_t)inode->expires_sec;
    if (inode->tree != (inode->n_trees ? inode->trees[inode->n_trees - 1] : ROOT_INO))
        pass_report(check->pass, inode->ino, inode->version, "is of two minds about its tree");
    if (S_ISDIR(inode->mode)) {
        struct directory *own = directory_of(check, inode->ino);
        own->is_live = true;
        own->parent = inode->ino == ROOT_INO ? 0 : inode->parent;
        own->version = inode->version;
        own->trees = inode->n_trees;
    }
    if (inode->ino == ROOT_INO)
        return;
    struct directory *parent = directory_of(check, inode->parent);
    if (!parent->fewest_trees || inode->n_trees < parent->fewest_trees)
        parent->fewest_trees = inode->n_trees + 1;
    if (S_ISDIR(inode->mode))
        parent->found[DIRECTORIES]++;
    else
        add_totals(parent->found, &(Pb__Totals){.bytes = (int64_t)inode->size,
                                                .stored_bytes = (int64_t)inode->stored_bytes,
                                                .files = 1});
}

static void add_task(struct account_check *check, const struct key_fields *key, struct span value)
{
    enum stored_task kind = key->id >> STORED_KIND_SHIFT;
    check->any_joining |= kind == STORED_JOIN;
    if (kind == STORED_DELTA)
        add_packed_totals(directory_of(check, key->number)->pending, value);
    if (kind == STORED_EXPIRE)
        expiry_of(check, key->number)->of_task += key->id - ((uint64_t)kind << STORED_KIND_SHIFT);
    autofree_message(Pb__Transfer) transfer =
        kind == STORED_TRANSFER ? message_unpack(&pb__transfer__descriptor, value) : NULL;
    for (size_t i = 0; transfer && i < transfer->n_deltas; i++)
        add_totals(directory_of(check, transfer->deltas[i]->directory)->pending,
                   transfer->deltas[i]->change);
}

void account_check_key(struct account_check *check, const struct key_fields *key, struct span value)
{
    if (key->kind == KEY_INODE && key->subkind == SUBKEY_RECORD) {
        add_inode(check, value);
    } else if (key->kind == KEY_TOTALS) {
        add_packed_totals(directory_of(check, key->id)->totals, value);
    } else if (key->kind == KEY_TASK) {
        add_task(check, key, value);
    } else if (key->kind == KEY_USAGE) {
        autofree_message(Pb__Usage) usage = message_unpack(&pb__usage__descriptor, value);
        if (usage)
            add_usage(check, usage);
    }
}

void account_check_end_partition(struct account_check *check, uint32_t partition)
{
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->balances);
    for (struct balance *off; g_hash_table_iter_next(&iterator, NULL, (void **)&off);)
        if (off->bytes || off->files)
            pass_report(check->pass, 0, 0,
                        "the usage of user %u in partition %u is off by %" PRId64
                        " bytes and %" PRId64 " files",
                        off->uid, partition, off->bytes, off->files);
    g_hash_table_iter_init(&iterator, check->expiries);
    for (struct expiry *expiry; g_hash_table_iter_next(&iterator, NULL, (void **)&expiry);)
        if (expiry->of_inode != expiry->of_task)
            pass_report(check->pass, expiry->ino, 0,
                        "expires at %" PRIu64 ", but is to be removed at %" PRIu64,
                        expiry->of_inode, expiry->of_task);
    g_hash_table_remove_all(check->balances);
    g_hash_table_remove_all(check->expiries);
}

static void judge_directory(struct account_check *check, const struct directory *directory)
{
    static const char *const names[AMOUNTS] = {"bytes", "stored bytes", "files", "directories"};
    for (int i = 0; i < AMOUNTS; i++) {
        uint64_t counted = directory->totals[i] + (directory->is_live ? directory->pending[i] : 0);
        if (counted != (directory->is_live ? directory->found[i] : 0))
            pass_report(check->pass, directory->ino, directory->version,
                        "has totals of %" PRId64 " %s instead of %" PRId64, (int64_t)counted,
                        names[i], (int64_t)directory->found[i]);
    }
    if (!check->any_joining && directory->fewest_trees &&
        directory->fewest_trees <= directory->trees)
        pass_report(check->pass, directory->ino, directory->version,
                    "holds something that is not in its tree");
}

void account_check_end(struct account_check *check)
{
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->directories);
    for (struct directory *child; g_hash_table_iter_next(&iterator, NULL, (void **)&child);) {
        struct directory *parent = g_hash_table_lookup(check->directories, &child->parent);
        for (int i = 0; parent && i < AMOUNTS; i++)
            parent->found[i] += child->totals[i];
    }
    g_hash_table_iter_init(&iterator, check->directories);
    for (void *directory; g_hash_table_iter_next(&iterator, NULL, &directory);)
        judge_directory(check, directory);
}
