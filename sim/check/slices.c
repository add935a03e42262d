#include "sim/check/slices.h"

#include <inttypes.h>

#include "chunkserver/store/store.h"
#include "format/keys.h"
#include "metaserver/replication/replication.h"
#include "slice/layout.h"

static bool note_record(void *records, struct span key, struct span value)
{
    struct key_fields fields;
    if (key_parse(key, &fields) && fields.subkind == SUBKEY_RECORD) {
        Pb__Slice *record = message_unpack(&pb__slice__descriptor, value);
        g_assert(record && layout_is_valid(record));
        g_ptr_array_add(records, record);
    }
    return true;
}

static void scan(struct sim *sim, uint32_t index, struct key from, struct key to,
                 scan_visitor *visit, void *context)
{
    const struct sim_node *node = sim_primary(sim, id_make(index, 0));
    struct metaserver *primary = node ? node->metaserver : NULL;
    struct partition *partition =
        primary && primary->replication ? replication_partition(primary->replication, index) : NULL;
    if (partition && partition_term(partition))
        partition_scan(partition, key_span(&from), key_span(&to), visit, context);
}

static void add_records(struct sim *sim, uint32_t index, struct key from, struct key to,
                        GPtrArray *records)
{
    scan(sim, index, from, to, note_record, records);
}

static bool add_size(void *total, struct span key, struct span value)
{
    *(uint64_t *)total += value.size;
    return true;
}

/* Does its partition have all its bytes? */
static bool is_parked(struct sim *sim, const Pb__Slice *record)
{
    uint64_t bytes = 0;
    if (record->parked)
        scan(sim, id_partition(record->id), key_record(KEY_PARKED, record->id),
             key_record(KEY_PARKED, record->id + 1), add_size, &bytes);
    return record->parked && bytes == record->length;
}

static GPtrArray *all_records(struct sim *sim)
{
    GPtrArray *records = g_ptr_array_new_with_free_func(message_free);
    for (uint32_t index = 0; index < sim->config.partitions; index++)
        add_records(sim, index, key_kind_start(KEY_SLICE), key_kind_end(KEY_SLICE), records);
    return records;
}

/* Those of the slices that this file alone uses. */
static GPtrArray *records_of(struct sim *sim, uint64_t ino)
{
    GPtrArray *records = g_ptr_array_new_with_free_func(message_free);
    add_records(sim, id_partition(ino), key_kind_start(KEY_SLICE), key_kind_end(KEY_SLICE),
                records);
    for (guint i = records->len; i-- > 0;) {
        const Pb__Slice *record = records->pdata[i];
        if (record->n_owners != 1 || record->owners[0]->ino != ino || record->n_loans)
            g_ptr_array_remove_index_fast(records, i);
    }
    return records;
}

/* Has it opened its disks? */
static bool is_serving(const struct sim_node *node)
{
    return node->chunkserver && node->chunkserver->heartbeat;
}

static struct sim_node *holder_of(struct sim *sim, uint64_t id)
{
    for (guint i = 0; i < sim->chunkservers->len; i++)
        if (is_serving(sim_chunkserver(sim, i)) && sim_chunkserver(sim, i)->chunkserver->id == id)
            return sim_chunkserver(sim, i);
    return NULL;
}

/* Is the file there in which the index says that the slice begins? */
static bool has_its_file(const struct sim_node *node, uint64_t slice)
{
    struct disk *disk =
        is_serving(node) ? slice_store_holder(node->chunkserver->store, slice, 0) : NULL;
    g_autoptr(GArray) first = rows_new();
    if (!disk || disk_pieces_from(disk, slice, 0, 1, first) != 0 || !first->len)
        return true;
    bool is_top = g_str_equal(disk->folder, ".");
    g_autofree char *path =
        g_strdup_printf("%s%sslices/%08" PRIx64, is_top ? "" : disk->folder, is_top ? "" : "/",
                        address_segment(rows_at(first, 0)->values[1]));
    return machine_file_size(node->machine, path) > 0;
}

static uint64_t bytes_held(const struct sim_node *node, uint64_t slice, bool on_disk)
{
    Pb__ChunkState state =
        is_serving(node) ? slice_store_state(node->chunkserver->store, slice) : (Pb__ChunkState){0};
    return on_disk ? state.durable : state.length;
}

static bool is_among(const struct sim_node *node, struct sim_node *const pair[2])
{
    return node == pair[0] || node == pair[1];
}

static uint32_t wanted_by(const struct sim *sim, const Pb__Slice *record)
{
    return layout_wanted(record) ?: sim->config.copies;
}

/* A server that is recorded to have the whole slice, and has not; or NULL. */
static const struct sim_node *defaulter(struct sim *sim, const Pb__Slice *record,
                                        struct sim_node *const excused[2], bool on_disk)
{
    struct holders listed = layout_holders(record);
    for (size_t i = 0; i < listed.whole; i++) {
        const struct sim_node *holder = holder_of(sim, listed.ids[i]);
        if (holder && !is_among(holder, excused) &&
            bytes_held(holder, record->id, on_disk) < record->length)
            return holder;
    }
    return NULL;
}

static bool is_settled(const Pb__Slice *record)
{
    return (record->n_owners || record->n_loans) && !record->writer;
}

char *slices_why_missing(struct sim *sim, struct sim_node *const excused[2])
{
    g_autoptr(GPtrArray) records = all_records(sim);
    for (guint i = 0; i < records->len; i++) {
        const Pb__Slice *record = records->pdata[i];
        const struct sim_node *holder =
            is_settled(record) ? defaulter(sim, record, excused, false) : NULL;
        if (holder)
            return g_strdup_printf("%s has lost nothing, yet it lacks slice %" PRIx64,
                                   holder->node.name, record->id);
    }
    return NULL;
}

char *slices_why_short(struct sim *sim, uint32_t servers)
{
    g_autoptr(GPtrArray) records = all_records(sim);
    for (guint i = 0; i < records->len; i++) {
        const Pb__Slice *record = records->pdata[i];
        uint32_t holders = 0, wanted = MIN(wanted_by(sim, record), servers);
        for (guint j = 0; j < sim->chunkservers->len; j++)
            holders += bytes_held(sim_chunkserver(sim, j), record->id, false) >= record->length &&
                       has_its_file(sim_chunkserver(sim, j), record->id);
        if (is_parked(sim, record))
            holders = MAX(holders, map_partition(sim_map(sim), id_partition(record->id))->n_copies);
        if ((record->n_owners || record->n_loans) && holders < wanted)
            return g_strdup_printf("slice %" PRIx64 " is on %u servers, and should be on %u",
                                   record->id, holders, wanted);
    }
    return NULL;
}

/* The servers but this one that have the whole slice, or are away and so may. */
static uint32_t others_that_may_have(struct sim *sim, const Pb__Slice *record, uint64_t server,
                                     bool on_disk)
{
    uint32_t count = 0;
    for (guint i = 0; i < sim->chunkservers->len; i++) {
        const struct sim_node *node = sim_chunkserver(sim, i);
        count += !is_serving(node) || (node->chunkserver->id != server &&
                                       bytes_held(node, record->id, on_disk) >= record->length);
    }
    return count;
}

char *slices_why_needed(struct sim *sim, uint64_t slice, uint64_t server, uint32_t fewest)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(message_free);
    add_records(sim, id_partition(slice), key_record(KEY_SLICE, slice),
                key_record(KEY_SLICE, slice + 1), records);
    uint32_t others =
        records->len ? others_that_may_have(sim, records->pdata[0], server, false) : fewest;
    return others < fewest
               ? g_strdup_printf("slice %" PRIx64 " is on %u other servers", slice, others)
               : NULL;
}

char *slices_why_unsafe(struct sim *sim, uint64_t ino, struct sim_node *const excused[2],
                        bool on_disk, bool raised)
{
    g_autoptr(GPtrArray) records = records_of(sim, ino);
    for (guint i = 0; i < records->len; i++) {
        const Pb__Slice *record = records->pdata[i];
        const struct sim_node *holder = defaulter(sim, record, excused, on_disk);
        if (holder)
            return g_strdup_printf("%s has not %s all of slice %" PRIx64, holder->node.name,
                                   on_disk ? "synced" : "stored", record->id);
        if (on_disk && !excused[0] && !is_parked(sim, record) &&
            others_that_may_have(sim, record, 0, true) == 0)
            return g_strdup_printf("no disk has all of slice %" PRIx64, record->id);
        if (!raised && layout_holders(record).count < MIN(2, wanted_by(sim, record)))
            return g_strdup_printf("slice %" PRIx64 " has a single copy", record->id);
    }
    return NULL;
}

static bool is_elsewhere(struct sim *sim, uint64_t slice, uint64_t length,
                         struct sim_node *const these[2], bool on_disk)
{
    for (guint i = 0; i < sim->chunkservers->len; i++)
        if (!is_among(sim_chunkserver(sim, i), these) &&
            bytes_held(sim_chunkserver(sim, i), slice, on_disk) >= length)
            return true;
    return false;
}

bool slices_are_elsewhere(struct sim *sim, struct sim_node *const these[2], bool on_disk)
{
    for (size_t i = 0; i < 2 && these[i]; i++) {
        if (!is_serving(these[i]))
            return false;
        g_autoptr(GArray) ids = slice_store_list(these[i]->chunkserver->store, 0, G_MAXUINT);
        for (guint j = 0; j < ids->len; j++) {
            uint64_t slice = g_array_index(ids, uint64_t, j);
            if (!is_elsewhere(sim, slice, bytes_held(these[i], slice, on_disk), these, on_disk))
                return false;
        }
    }
    return true;
}

bool slices_all_want(struct sim *sim, uint64_t ino, uint32_t copies, uint32_t usual)
{
    g_autoptr(GPtrArray) records = records_of(sim, ino);
    for (guint i = 0; i < records->len; i++)
        if ((layout_wanted(records->pdata[i]) ?: usual) < copies)
            return false;
    return true;
}

static char *why_misplaced(struct sim *sim, const Pb__Slice *record)
{
    struct holders listed = layout_holders(record);
    const struct sim_node *first = listed.whole ? holder_of(sim, listed.ids[0]) : NULL;
    g_autoptr(GPtrArray) holders = g_ptr_array_new();
    bool spread = sim->shape.racks < 2 || wanted_by(sim, record) == 1;
    for (size_t i = 0; first && i < listed.whole; i++) {
        struct sim_node *holder = holder_of(sim, listed.ids[i]);
        if (holder &&
            map_chunkserver(sim_map(sim), listed.ids[i])->mode == PB__CHUNKSERVER_MODE__DRAINING)
            return g_strdup_printf("%s is draining, yet it keeps slice %" PRIx64, holder->node.name,
                                   record->id);
        if (holder && !g_ptr_array_find(holders, holder, NULL))
            g_ptr_array_add(holders, holder);
        spread |= holder && strcmp(holder->node.rack, first->node.rack) != 0;
    }
    if (holders->len != wanted_by(sim, record) || listed.count != holders->len)
        return g_strdup_printf(
            "slice %" PRIx64
            " has %zu whole and %zu partial copies on %u servers, and should have %u",
            record->id, listed.whole, listed.count - listed.whole, holders->len,
            wanted_by(sim, record));
    return spread ? NULL
                  : g_strdup_printf("every copy of slice %" PRIx64 " is in one rack", record->id);
}

char *slices_why_misplaced(struct sim *sim)
{
    g_autoptr(GPtrArray) records = all_records(sim);
    char *why = NULL;
    for (guint i = 0; !why && i < records->len; i++)
        why = is_settled(records->pdata[i]) ? why_misplaced(sim, records->pdata[i]) : NULL;
    return why;
}

char *slices_why_left(struct sim *sim)
{
    g_autoptr(GPtrArray) records = all_records(sim);
    if (records->len) {
        const Pb__Slice *record = records->pdata[0];
        return g_strdup_printf("slice %" PRIx64
                               " still has a record, with %zu owners and %s writer",
                               record->id, record->n_owners, record->writer ? "a" : "no");
    }
    for (guint i = 0; i < sim->chunkservers->len; i++) {
        struct sim_node *node = sim_chunkserver(sim, i);
        if (!is_serving(node))
            return g_strdup_printf("%s has not opened its disks", node->node.name);
        g_autoptr(GArray) ids = slice_store_list(node->chunkserver->store, 0, 1);
        if (ids->len)
            return g_strdup_printf("%s still holds slice %" PRIx64, node->node.name,
                                   g_array_index(ids, uint64_t, 0));
    }
    return NULL;
}
