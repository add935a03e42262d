/*
 * Every partition must have just the catalog's snapshots, and no preimage that none of them reads.
 * All are read through as well, but for the partitions in which one equals the one before it.
 */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "client/fsck/pass.h"
#include "format/inode.h"
#include "format/trees.h"

struct known_snapshot {
    uint64_t generation;
    Pb__Snapshot *record; /* the catalog's, or NULL */
    size_t partitions;    /* that have it */
};

struct snapshot_check {
    struct pass *pass;
    GHashTable *by_generation;
    GPtrArray *changes; /* for each partition, `changed` as an array of uint32_t */

    /* Of the partition. */
    GArray *installed;   /* Pb__Snapshot, with only a generation and a tree */
    GHashTable *changed; /* the generations in which some inode was born, or some key replaced */
    bool pruning;
    size_t unread_preimages;
    uint64_t last_stem;
    uint32_t last_version;
};

static void known_free(void *known)
{
    message_free(((struct known_snapshot *)known)->record);
    g_free(known);
}

struct snapshot_check *snapshot_check_create(struct pass *pass)
{
    struct snapshot_check *check = g_new0(struct snapshot_check, 1);
    check->pass = pass;
    check->by_generation = g_hash_table_new_full(hash_number, g_int64_equal, NULL, known_free);
    check->installed = g_array_new(FALSE, FALSE, sizeof(Pb__Snapshot));
    check->changes = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    check->changed = g_hash_table_new(NULL, NULL);
    return check;
}

void snapshot_check_destroy(struct snapshot_check *check)
{
    g_hash_table_destroy(check->by_generation);
    g_array_unref(check->installed);
    g_ptr_array_unref(check->changes);
    g_hash_table_destroy(check->changed);
    g_free(check);
}

static void note_change(struct snapshot_check *check, uint32_t generation)
{
    g_hash_table_add(check->changed, GUINT_TO_POINTER(generation));
}

static void note_birth(struct snapshot_check *check, struct span value)
{
    autofree_message(Pb__Inode) inode = message_unpack(&pb__inode__descriptor, value);
    if (inode)
        note_change(check, inode->born);
}

static void add_preimage(struct snapshot_check *check, const struct key_fields *key,
                         struct span value)
{
    uint64_t numbers[] = {key->id, key->subkind, key->number, name_cookie(0, key->name)};
    uint64_t stem = checksum(numbers, sizeof numbers);
    uint32_t after = stem == check->last_stem ? check->last_version : 0;
    check->last_stem = stem;
    check->last_version = key->version;
    autofree_message(Pb__Preimage) preimage = message_unpack(&pb__preimage__descriptor, value);
    if (!preimage) {
        pass_report(check->pass, key->id, 0, "has a damaged record in a snapshot");
        return;
    }
    note_change(check, key->version);
    note_change(check, preimage->born);
    const Pb__Inode member = {.trees = preimage->trees, .n_trees = preimage->n_trees};
    for (guint i = 0; i < check->installed->len; i++) {
        const Pb__Snapshot *known = &g_array_index(check->installed, Pb__Snapshot, i);
        if (known->generation > MAX(after, preimage->born) && known->generation <= key->version &&
            inode_in_tree(&member, known->tree))
            return;
    }
    check->unread_preimages++;
}

void snapshot_check_key(struct snapshot_check *check, const struct key_fields *key,
                        struct span value)
{
    check->pruning |= key->kind == KEY_TASK && key->id >> STORED_KIND_SHIFT == STORED_PRUNE;
    if (key->kind == KEY_INODE && key->subkind == SUBKEY_RECORD)
        note_birth(check, value);
    if (key->kind == KEY_PREIMAGE)
        add_preimage(check, key, value);
    if (key->kind != KEY_SNAPSHOT && (key->kind != KEY_CATALOG || key->id != CATALOG_SNAPSHOTS))
        return;
    autofree_message(Pb__Snapshot) record = message_unpack(&pb__snapshot__descriptor, value);
    if (!record) {
        pass_report(check->pass, 0, 0, "the record of a snapshot is damaged");
        return;
    }
    if (key->kind == KEY_SNAPSHOT) {
        Pb__Snapshot brief = {.generation = record->generation, .tree = record->tree};
        g_array_append_val(check->installed, brief);
        if (record->held_through) /* it is deleted, but a backup needs its preimages */
            return;
    }
    struct known_snapshot *known =
        pass_find_or_add(check->by_generation, record->generation, sizeof *known);
    if (key->kind == KEY_SNAPSHOT) {
        known->partitions++;
    } else if (!known->record) {
        known->record = g_steal_pointer(&record);
    }
}

void snapshot_check_end_partition(struct snapshot_check *check, uint32_t partition)
{
    if (check->unread_preimages && !check->pruning)
        pass_report(check->pass, 0, 0, "partition %u keeps %zu old records that no snapshot reads",
                    partition, check->unread_preimages);
    GArray *changes = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->changed);
    for (gpointer key; g_hash_table_iter_next(&iterator, &key, NULL);)
        g_array_append_val(changes, (uint32_t){GPOINTER_TO_UINT(key)});
    g_ptr_array_add(check->changes, changes);
    g_hash_table_remove_all(check->changed);
    g_array_set_size(check->installed, 0);
    check->pruning = false;
    check->unread_preimages = 0;
}

/* ---- Reading one through ---- */

struct reading {
    struct pass *pass;
    const Pb__Snapshot *snapshot;
    const char *name;
    Pb__Inode *inode; /* whose keys are coming, if the snapshot has it */
    uint64_t entries, extents;
    /* Of a hash of each name: as its directory has it, less as its inode has it. */
    uint64_t balance;
};

static uint64_t hash_link(uint64_t directory, struct span name, uint64_t ino)
{
    return checksum_seeded(&ino, sizeof ino, lease_key_name(directory, name));
}

static void end_inode(struct reading *reading)
{
    const Pb__Inode *inode = reading->inode;
    if (inode &&
        (inode->entry_count != reading->entries || inode->extent_count != reading->extents))
        pass_report(reading->pass, inode->ino, 0,
                    "has the wrong entries or extents in the snapshot %s", reading->name);
    g_clear_pointer(&reading->inode, message_free);
    reading->entries = reading->extents = 0;
}

static void begin_inode(struct reading *reading, struct span value)
{
    const Pb__Snapshot *snapshot = reading->snapshot;
    autofree_message(Pb__Inode) inode = message_unpack(&pb__inode__descriptor, value);
    if (!inode || !inode->nlink || inode->born >= snapshot->generation ||
        !inode_in_tree(inode, snapshot->tree))
        return;
    if (inode->ino != snapshot->tree && !inode->draft)
        reading->balance -= hash_link(inode->parent, span_of_field(inode->name), inode->ino);
    reading->inode = g_steal_pointer(&inode);
}

static void read_key(void *context, const struct key_fields *key, struct span value)
{
    struct reading *reading = context;
    if (key->subkind == SUBKEY_RECORD) {
        end_inode(reading);
        begin_inode(reading, value);
    }
    if (!reading->inode || reading->inode->ino != key->id)
        return;
    reading->extents += key->subkind == SUBKEY_EXTENT;
    if (key->subkind == SUBKEY_PARENT) {
        reading->balance -= hash_link(key->number, key->name, key->id);
    } else if (key->subkind == SUBKEY_ENTRY) {
        autofree_message(Pb__Entry) entry = message_unpack(&pb__entry__descriptor, value);
        reading->balance += hash_link(key->id, key->name, entry ? entry->ino : 0);
        reading->entries++;
    }
}

static bool differ_in(const GArray *changes, const Pb__Snapshot *older, const Pb__Snapshot *newer)
{
    for (guint i = 0; i < changes->len; i++) {
        uint32_t generation = g_array_index(changes, uint32_t, i);
        if (generation >= older->generation && generation < newer->generation)
            return true;
    }
    return false;
}

/* `balances` has each partition's, as of `before`: an older snapshot of the tree, or NULL. */
static int read_through(struct snapshot_check *check, const Pb__Snapshot *snapshot,
                        const Pb__Snapshot *before, uint64_t *balances)
{
    g_autofree char *name = text_escape(span_of_field(snapshot->name));
    uint64_t balance = 0;
    for (uint32_t index = 0; index < check->changes->len; index++) {
        if (!before || differ_in(check->changes->pdata[index], before, snapshot)) {
            struct reading reading = {check->pass, snapshot, name};
            int error =
                pass_read_partition(check->pass, index, snapshot->generation, read_key, &reading);
            if (error) {
                message_free(reading.inode);
                return error;
            }
            end_inode(&reading);
            balances[index] = reading.balance;
        }
        balance += balances[index];
    }
    /* Only the root's has all names of each file: a tree may be made around one of several. */
    if (balance && snapshot->tree == ROOT_INO)
        pass_report(check->pass, 0, 0, "the entries and the inodes of the snapshot %s disagree",
                    name);
    return 0;
}

static int by_tree_and_age(gconstpointer left, gconstpointer right)
{
    const Pb__Snapshot *a = *(Pb__Snapshot *const *)left, *b = *(Pb__Snapshot *const *)right;
    if (a->tree != b->tree)
        return a->tree < b->tree ? -1 : 1;
    return (a->generation > b->generation) - (a->generation < b->generation);
}

static int read_all_through(struct snapshot_check *check, GPtrArray *snapshots)
{
    g_ptr_array_sort(snapshots, by_tree_and_age);
    g_autofree uint64_t *balances = g_new0(uint64_t, check->changes->len);
    const Pb__Snapshot *before = NULL;
    for (guint i = 0; i < snapshots->len; i++) {
        const Pb__Snapshot *snapshot = snapshots->pdata[i];
        int error = read_through(
            check, snapshot, before && before->tree == snapshot->tree ? before : NULL, balances);
        if (error && error != -ESTALE) /* or else it has just been deleted */
            return error;
        before = error ? NULL : snapshot;
    }
    return 0;
}

int snapshot_check_end(struct snapshot_check *check)
{
    size_t partitions = router_map(check->pass->router)->pb->n_partitions;
    g_autoptr(GPtrArray) ready = g_ptr_array_new();
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->by_generation);
    for (struct known_snapshot *known; g_hash_table_iter_next(&iterator, NULL, (void **)&known);) {
        if (!known->record)
            pass_report(check->pass, 0, 0,
                        "snapshot %" PRIu64 " is kept, but is not in the catalog",
                        known->generation);
        if (!known->record || known->record->state != PB__SNAPSHOT__STATE__READY)
            continue;
        g_autofree char *name = text_escape(span_of_field(known->record->name));
        if (known->partitions != partitions)
            pass_report(check->pass, known->record->tree, 0,
                        "has a snapshot %s that %zu partitions lack", name,
                        partitions - known->partitions);
        g_ptr_array_add(ready, known->record);
    }
    return read_all_through(check, ready);
}
