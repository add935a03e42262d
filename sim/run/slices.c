#include "sim/run/slices.h"

#include <inttypes.h>

#include "chunkserver/store/depot.h"
#include "metaserver/replication/replication.h"
#include "wire/content.pb-c.h"
#include "wire/keys.h"

static bool note_record(void *records, struct span key, struct span value)
{
    struct key_fields fields;
    if (key_parse(key, &fields) && fields.subkind == SUBKEY_RECORD) {
        Pb__Slice *record = message_unpack(&pb__slice__descriptor, value);
        g_assert(record && record->copies);
        g_ptr_array_add(records, record);
    }
    return true;
}

static GPtrArray *all_records(struct sim *sim)
{
    GPtrArray *records = g_ptr_array_new_with_free_func(message_free);
    struct key from = key_kind_start(KEY_SLICE), to = key_kind_end(KEY_SLICE);
    for (uint32_t index = 0; index < sim->config.partitions; index++) {
        struct metaserver *primary = sim_primary(sim, id_make(index, 0))->metaserver;
        partition_scan(replication_partition(primary->replication, index), key_span(&from),
                       key_span(&to), note_record, records);
    }
    return records;
}

static struct sim_node *holder_of(struct sim *sim, uint64_t id)
{
    for (guint i = 0; i < sim->chunkservers->len; i++)
        if (sim_chunkserver(sim, i)->chunkserver->id == id)
            return sim_chunkserver(sim, i);
    return NULL;
}

static bool is_settled(const Pb__Slice *record)
{
    return (record->n_owners || record->n_loans) && !record->writer;
}

char *slices_why_missing(struct sim *sim, const struct sim_node *excused)
{
    g_autoptr(GPtrArray) records = all_records(sim);
    for (guint i = 0; i < records->len; i++) {
        const Pb__Slice *record = records->pdata[i];
        for (size_t copy = 0; is_settled(record) && copy < record->copies->n_whole; copy++) {
            struct sim_node *holder = holder_of(sim, record->copies->whole[copy]);
            if (holder && holder != excused &&
                depot_state(holder->chunkserver->depot, record->id).length < record->length)
                return g_strdup_printf("%s has lost nothing, yet it lacks slice %" PRIx64,
                                       holder->node.name, record->id);
        }
    }
    return NULL;
}

static char *why_misplaced(struct sim *sim, const Pb__Slice *record)
{
    const Pb__Copies *copies = record->copies;
    const struct sim_node *first = copies->n_whole ? holder_of(sim, copies->whole[0]) : NULL;
    g_autoptr(GPtrArray) holders = g_ptr_array_new();
    bool spread = sim->shape.racks < 2;
    for (size_t i = 0; first && i < copies->n_whole; i++) {
        struct sim_node *holder = holder_of(sim, copies->whole[i]);
        if (holder &&
            map_chunkserver(sim_map(sim), copies->whole[i])->mode == PB__CHUNKSERVER_MODE__DRAINING)
            return g_strdup_printf("%s is draining, yet it keeps slice %" PRIx64, holder->node.name,
                                   record->id);
        if (holder && !g_ptr_array_find(holders, holder, NULL))
            g_ptr_array_add(holders, holder);
        spread |= holder && strcmp(holder->node.rack, first->node.rack) != 0;
    }
    if (holders->len != sim->config.copies || copies->n_whole + copies->n_partial != holders->len)
        return g_strdup_printf(
            "slice %" PRIx64
            " has %zu whole and %zu partial copies on %u servers, and should have %u",
            record->id, copies->n_whole, copies->n_partial, holders->len, sim->config.copies);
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
        g_autoptr(GArray) ids = depot_list(node->chunkserver->depot, 0, 1);
        if (ids->len)
            return g_strdup_printf("%s still holds slice %" PRIx64, node->node.name,
                                   g_array_index(ids, uint64_t, 0));
    }
    return NULL;
}
