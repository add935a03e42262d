#include "client/trees/backup.h"

#include "client/view/table.h"
#include "wire/content.h"
#include "wire/keys.h"

struct writing {
    struct client *client, *snapshot;
    const struct backup_stream *stream;
    uint32_t generation;
    uint64_t pages, inodes;
    uint64_t wanted_ino; /* whose keys are being passed, if the snapshot has it */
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

/* The live keys show inodes that were made since, or had no name then. */
static bool is_wanted(struct writing *writing, const Pb__DumpItem *item, GArray *slices)
{
    struct key_fields key;
    if (!key_parse(span_of_field(item->key), &key))
        return false;
    if (key.subkind == SUBKEY_RECORD) {
        autofree_message(Pb__Inode) inode =
            message_unpack(&pb__inode__descriptor, span_of_field(item->value));
        writing->wanted_ino =
            inode && inode->nlink && inode->born < writing->generation ? key.id : 0;
        writing->inodes += writing->wanted_ino != 0;
    } else if (key.subkind == SUBKEY_EXTENT && key.id == writing->wanted_ino) {
        autofree_message(Pb__Extent) extent =
            message_unpack(&pb__extent__descriptor, span_of_field(item->value));
        if (extent)
            g_array_append_val(slices, extent->slice);
    }
    return key.id == writing->wanted_ino;
}

static gint by_partition_and_id(gconstpointer left, gconstpointer right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    if (id_partition(a) != id_partition(b))
        return (int)id_partition(a) - (int)id_partition(b);
    return (a > b) - (a < b);
}

static gint by_id(gconstpointer left, gconstpointer right)
{
    const Pb__Slice *a = *(void *const *)left, *b = *(void *const *)right;
    return (a->id > b->id) - (a->id < b->id);
}

static int locate(struct client *client, GArray *slices, GPtrArray *records)
{
    g_array_sort(slices, by_partition_and_id);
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

static int write_page(struct writing *writing, uint32_t partition, const Pb__DumpReply *dump)
{
    g_autoptr(GPtrArray) items = g_ptr_array_new();
    g_autoptr(GArray) slices = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(message_free);
    for (size_t i = 0; i < dump->n_items; i++)
        if (is_wanted(writing, dump->items[i], slices))
            g_ptr_array_add(items, dump->items[i]);
    int error = locate(writing->client, slices, records);
    if (error || !items->len)
        return error;
    Pb__BackupPage page = PB__BACKUP_PAGE__INIT;
    page.partition = partition;
    page.items = (Pb__DumpItem **)items->pdata;
    page.n_items = items->len;
    page.slices = (Pb__Slice **)records->pdata;
    page.n_slices = records->len;
    page.pages_before = writing->pages++;
    return write_frame(writing->stream, &page);
}

static int write_partition(struct writing *writing, uint32_t partition)
{
    struct key from = key_kind_start(KEY_INODE), to = key_kind_end(KEY_INODE);
    for (;;) {
        Pb__DumpRequest request = PB__DUMP_REQUEST__INIT;
        request.from_key = field_of_span(key_span(&from));
        request.to_key = field_of_span(key_span(&to));
        autofree_message(Pb__DumpReply) dump = NULL;
        int error = trees_call(writing->snapshot, &method_dump, partition, &request, &dump);
        if (!error)
            error = write_page(writing, partition, dump);
        if (error || dump->at_end || !dump->n_items)
            return error;
        from = key_copy(span_of_field(dump->items[dump->n_items - 1]->key));
        from.bytes[from.size - 1] = 1; /* past its version, which is 0 */
    }
}

static int write_head(struct writing *writing, Pb__Snapshot *snapshot)
{
    g_autoptr(cluster_map) held = map_ref(router_map(writing->client->router));
    const Pb__Map *map = held->pb;
    Pb__BackupHead head = PB__BACKUP_HEAD__INIT;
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
    int error = trees_call(writing->client, &method_usage, CATALOG_PARTITION, &all, &usage);
    if (error || (error = snapshots_list(writing->client, 0, &list)))
        return error;
    g_autofree Pb__Account **quotas = head.quotas = g_new(Pb__Account *, usage->n_accounts + 1);
    for (size_t i = 0; i < usage->n_accounts; i++)
        if (usage->accounts[i]->bytes_limit || usage->accounts[i]->files_limit)
            quotas[head.n_quotas++] = usage->accounts[i];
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
    struct writing writing = {client, snapshot_view(client, ROOT_INO, snapshot->generation), stream,
                              snapshot->generation};
    uint32_t partitions = router_map(client->router)->pb->n_partitions;
    error = write_head(&writing, snapshot);
    for (uint32_t partition = 0; partition < partitions && !error; partition++) {
        error = write_partition(&writing, partition);
        if (stream->progress)
            stream->progress(stream->context, partition + 1, partitions);
    }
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
