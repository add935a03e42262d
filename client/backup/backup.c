#include "client/backup/backup.h"

#include "client/admin/survey.h"
#include "client/session/session.h"
#include "client/view/view.h"
#include "format/content.h"
#include "format/inode.h"
#include "format/keys.h"

#define PAGE_ITEMS 1024
#define PAGE_BYTES MIB

struct writing {
    struct client *client, *snapshot;
    const struct backup_stream *stream;
    uint32_t generation;
    GPtrArray *older; /* the snapshots that come with it, the oldest first */
    uint64_t pages, inodes;

    /* The page that is being filled. */
    uint32_t partition;
    GPtrArray *items;
    GArray *slices;
    size_t bytes;

    Pb__Inode *inode; /* whose keys are being passed, if it was made before the backup */
    GTree *unkept;    /* see note_orphan_key(): a key less its version -> Pb__DumpItem */
    struct key last_preimage;
    uint32_t last_version;
};

static int write_frame(const struct backup_stream *stream, const void *message)
{
    g_autoptr(GBytes) packed = message_pack(message);
    struct span body = span_of_bytes(packed);
    uint8_t head[BACKUP_FRAME_HEAD_BYTES];
    put_big_endian(head, body.size, 4);
    put_big_endian(head + 4, checksum_seeded(body.data, body.size, body.size), 8);
    int error = stream->write(stream->context, span_of(head, sizeof head));
    return error ? error : stream->write(stream->context, body);
}

/* ---- Pages ---- */

static gint by_id(gconstpointer left, gconstpointer right)
{
    const Pb__Slice *a = *(void *const *)left, *b = *(void *const *)right;
    return (a->id > b->id) - (a->id < b->id);
}

static int locate(struct client *client, GArray *slices, GPtrArray *records)
{
    g_array_sort_with_data(slices, ids_by_partition, NULL);
    uint64_t *ids = (void *)slices->data;
    for (guint at = 0; at < slices->len;) {
        Pb__SliceIds request = PB__SLICE_IDS__INIT;
        uint32_t partition = id_partition(ids[at]);
        for (request.ids = ids + at; at < slices->len && id_partition(ids[at]) == partition; at++)
            if (!request.n_ids || request.ids[request.n_ids - 1] != ids[at])
                request.ids[request.n_ids++] = ids[at];
        autofree_message(Pb__SliceRecords) found = NULL;
        int error = trees_call(client, &method_locate, partition, &request, &found);
        if (error)
            return error;
        for (size_t i = 0; i < found->n_slices; i++)
            g_ptr_array_add(records, message_copy(found->slices[i]));
    }
    g_ptr_array_sort(records, by_id);
    return 0;
}

static int end_page(struct writing *writing)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(message_free);
    int error = locate(writing->client, writing->slices, records);
    if (error || !writing->items->len)
        return error;
    Pb__BackupPage page = PB__BACKUP_PAGE__INIT;
    page.partition = writing->partition;
    page.items = (Pb__DumpItem **)writing->items->pdata;
    page.n_items = writing->items->len;
    page.slices = (Pb__Slice **)records->pdata;
    page.n_slices = records->len;
    page.pages_before = writing->pages++;
    error = write_frame(writing->stream, &page);
    g_ptr_array_set_size(writing->items, 0);
    g_array_set_size(writing->slices, 0);
    writing->bytes = 0;
    return error;
}

static int add_item(struct writing *writing, const Pb__DumpItem *item)
{
    struct key_fields key;
    key_parse(span_of_field(item->key), &key);
    if (key.subkind == SUBKEY_EXTENT) {
        autofree_message(Pb__Preimage) preimage =
            key.kind == KEY_PREIMAGE
                ? message_unpack(&pb__preimage__descriptor, span_of_field(item->value))
                : NULL;
        autofree_message(Pb__Extent) extent = message_unpack(
            &pb__extent__descriptor, span_of_field(preimage ? preimage->value : item->value));
        if (extent && extent->slice)
            g_array_append_val(writing->slices, extent->slice);
    }
    g_ptr_array_add(writing->items, message_copy(item));
    writing->bytes += item->key.len + item->value.len;
    return writing->items->len < PAGE_ITEMS && writing->bytes < PAGE_BYTES ? 0 : end_page(writing);
}

/* ---- Which keys ---- */

/* Gives the newest of the older snapshots that reads such a preimage, in this range; or 0. */
static uint32_t newest_reader(const struct writing *writing, const Pb__Preimage *preimage,
                              uint32_t after, uint32_t through)
{
    const Pb__Inode member = {.trees = preimage->trees, .n_trees = preimage->n_trees};
    for (guint i = writing->older->len; i > 0; i--) {
        const Pb__Snapshot *snapshot = writing->older->pdata[i - 1];
        if (snapshot->generation <= MAX(after, preimage->born))
            break;
        if (snapshot->generation <= through && inode_in_tree(&member, snapshot->tree))
            return snapshot->generation;
    }
    return 0;
}

static GBytes *stem_of(struct span key)
{
    return g_bytes_new(key.data, key.size - KEY_VERSION_BYTES);
}

static gint compare_stems(gconstpointer left, gconstpointer right, gpointer unused)
{
    return g_bytes_compare(left, right);
}

/* Older snapshots read the live keys of a removed file that is still open. The backup has no such
 * file, so it gets the preimages that they would become, unless the partition has made them by
 * then. */
static void note_orphan_key(struct writing *writing, const Pb__DumpItem *item)
{
    Pb__Preimage preimage = PB__PREIMAGE__INIT;
    preimage.value = item->value;
    preimage.born = writing->inode->born;
    preimage.trees = writing->inode->trees;
    preimage.n_trees = writing->inode->n_trees;
    uint32_t version = newest_reader(writing, &preimage, 0, writing->inode->orphaned);
    if (!version)
        return;
    struct key key = key_copy(span_of_field(item->key));
    key.bytes[0] = KEY_PREIMAGE;
    put_big_endian(key.bytes + key.size - KEY_VERSION_BYTES, version, KEY_VERSION_BYTES);
    g_autoptr(GBytes) packed = message_pack(&preimage);
    Pb__DumpItem made = PB__DUMP_ITEM__INIT;
    made.key = field_of_span(key_span(&key));
    made.value = field_of_span(span_of_bytes(packed));
    g_tree_replace(writing->unkept, stem_of(key_span(&key)), message_copy(&made));
}

/* The live keys also show inodes that were made since, or had no name then. */
static int take_live(struct writing *writing, const Pb__DumpItem *item,
                     const struct key_fields *key)
{
    if (key->subkind == SUBKEY_RECORD) {
        message_free(writing->inode);
        writing->inode = message_unpack(&pb__inode__descriptor, span_of_field(item->value));
        if (!writing->inode)
            return -EIO;
    }
    if (!writing->inode || writing->inode->ino != key->id ||
        writing->inode->born >= writing->generation)
        return 0;
    if (!writing->inode->nlink) {
        note_orphan_key(writing, item);
        return 0;
    }
    writing->inodes += key->subkind == SUBKEY_RECORD;
    return add_item(writing, item);
}

/* A preimage from the backup's own generation on is what the backup has as the live key. */
static int take_preimage(struct writing *writing, const Pb__DumpItem *item,
                         const struct key_fields *key)
{
    g_autoptr(GBytes) stem = stem_of(span_of_field(item->key));
    uint32_t after = span_equal(span_of_bytes(stem), key_span(&writing->last_preimage))
                         ? writing->last_version
                         : 0;
    writing->last_preimage = key_copy(span_of_bytes(stem));
    writing->last_version = key->version;
    autofree_message(Pb__Preimage) preimage =
        message_unpack(&pb__preimage__descriptor, span_of_field(item->value));
    if (!preimage || key->version >= writing->generation)
        return preimage ? 0 : -EIO;

    const Pb__DumpItem *made = g_tree_lookup(writing->unkept, stem);
    struct key_fields other;
    if (made && key_parse(span_of_field(made->key), &other) && other.version <= key->version)
        g_tree_remove(writing->unkept, stem);
    return newest_reader(writing, preimage, after, key->version) ? add_item(writing, item) : 0;
}

static int take_kind(struct writing *writing, enum key_kind kind)
{
    struct key from = key_kind_start(kind), to = key_kind_end(kind);
    for (;;) {
        Pb__DumpRequest request = PB__DUMP_REQUEST__INIT;
        request.from_key = field_of_span(key_span(&from));
        request.to_key = field_of_span(key_span(&to));
        autofree_message(Pb__DumpReply) dump = NULL;
        int error = trees_call(kind == KEY_PREIMAGE ? writing->client : writing->snapshot,
                               &method_dump, writing->partition, &request, &dump);
        struct key_fields key = {0};
        for (size_t i = 0; !error && i < dump->n_items; i++) {
            const Pb__DumpItem *item = dump->items[i];
            if (!key_parse(span_of_field(item->key), &key))
                return -EIO;
            error = (kind == KEY_PREIMAGE ? take_preimage : take_live)(writing, item, &key);
        }
        if (error || dump->at_end || !dump->n_items)
            return error;
        from = key_copy(span_of_field(dump->items[dump->n_items - 1]->key));
        put_big_endian(from.bytes + from.size - KEY_VERSION_BYTES, key.version + 1,
                       KEY_VERSION_BYTES);
    }
}

static int write_partition(struct writing *writing)
{
    int error = take_kind(writing, KEY_INODE);
    if (!error && writing->older->len)
        error = take_kind(writing, KEY_PREIMAGE);
    for (GTreeNode *at = g_tree_node_first(writing->unkept); at && !error;
         at = g_tree_node_next(at))
        error = add_item(writing, g_tree_node_value(at));
    g_tree_remove_all(writing->unkept);
    return error ? error : end_page(writing);
}

/* ---- The whole ---- */

/* The map is the newest, since a key may just have been revoked. */
static int fetch_map(struct client *client, struct map **out)
{
    struct admin admin = {client->env, client->config, client->rpc, client->router};
    struct survey survey;
    int error = survey_take(&admin, SECONDS(1), &survey);
    survey_clear(&survey);
    *out = map_ref(router_map(client->router));
    return error;
}

static int write_head(struct writing *writing, Pb__Snapshot *snapshot)
{
    g_autoptr(cluster_map) held = NULL;
    int error = fetch_map(writing->client, &held);
    if (error)
        return error;
    const Pb__Map *map = held->pb;
    Pb__Map lasting = *map;
    lasting.n_metaservers = lasting.n_partitions = 0;
    Pb__BackupHead head = PB__BACKUP_HEAD__INIT;
    head.map = &lasting;
    head.format = BACKUP_FORMAT;
    head.cluster_id = map->cluster_id;
    head.partitions = map->n_partitions;
    head.snapshot = snapshot;
    g_autofree uint64_t *foundings = head.foundings = g_new(uint64_t, map->n_inherited + 1);
    foundings[head.n_foundings++] = map->founding;
    for (size_t i = 0; i < map->n_inherited; i++)
        foundings[head.n_foundings++] = map->inherited[i];
    g_autofree uint64_t *servers = head.chunkservers = g_new(uint64_t, map->n_chunkservers + 1);
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            servers[head.n_chunkservers++] = map->chunkservers[i]->id;
    for (size_t i = 0; i < map->n_partitions; i++)
        head.epoch = MAX(head.epoch, map->partitions[i]->epoch);
    autofree_message(Pb__Accounts) usage = NULL;
    autofree_message(Pb__SnapshotList) list = NULL;
    Pb__UsageRequest all = PB__USAGE_REQUEST__INIT;
    error = trees_call(writing->client, &method_usage, CATALOG_PARTITION, &all, &usage);
    if (error || (error = snapshots_list(writing->client, 0, &list)))
        return error;
    g_autofree Pb__Account **quotas = head.quotas = g_new(Pb__Account *, usage->n_accounts + 1);
    for (size_t i = 0; i < usage->n_accounts; i++)
        if (usage->accounts[i]->bytes_limit || usage->accounts[i]->files_limit)
            quotas[head.n_quotas++] = usage->accounts[i];
    for (size_t i = 0; i < list->n_snapshots; i++)
        if (!list->snapshots[i]->backup && list->snapshots[i]->generation < writing->generation)
            g_ptr_array_add(writing->older, message_copy(list->snapshots[i]));
    head.older = (Pb__Snapshot **)writing->older->pdata;
    head.n_older = writing->older->len;
    head.schedules = list->schedules;
    head.n_schedules = list->n_schedules;
    error = writing->stream->write(writing->stream->context, span_of_text(BACKUP_MAGIC));
    return error ? error : write_frame(writing->stream, &head);
}

int backup_write(struct client *client, struct span name, const struct backup_stream *stream,
                 uint64_t *inodes)
{
    autofree_message(Pb__Snapshot) snapshot = NULL;
    int error = snapshot_take(client, ROOT_INO, name, true, &snapshot);
    if (error)
        return error;
    g_autoptr(GPtrArray) older = g_ptr_array_new_with_free_func(message_free);
    g_autoptr(GPtrArray) items = g_ptr_array_new_with_free_func(message_free);
    g_autoptr(GArray) slices = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GTree) unkept =
        g_tree_new_full(compare_stems, NULL, (GDestroyNotify)g_bytes_unref, message_free);
    struct writing writing = {
        .client = client,
        .snapshot = snapshot_view(client, ROOT_INO, snapshot->generation),
        .stream = stream,
        .generation = snapshot->generation,
        .older = older,
        .items = items,
        .slices = slices,
        .unkept = unkept,
    };
    uint32_t partitions = router_map(client->router)->pb->n_partitions;
    error = write_head(&writing, snapshot);
    for (; writing.partition < partitions && !error; writing.partition++) {
        error = write_partition(&writing);
        if (stream->progress)
            stream->progress(stream->context, writing.partition + 1, partitions);
    }
    message_free(writing.inode);
    view_release(writing.snapshot);
    Pb__BackupPage last = PB__BACKUP_PAGE__INIT;
    last.pages_before = writing.pages;
    last.last = true;
    if (!error)
        error = write_frame(stream, &last);
    *inodes = writing.inodes;
    if (error) {
        bool shielded = fiber_shield(true);
        snapshot_delete(client, ROOT_INO, name, true);
        fiber_shield(shielded);
    }
    return error;
}
