#include "metaserver/data/history.h"

#include <errno.h>

#include "format/inode.h"
#include "metaserver/data/content.h"
#include "metaserver/partition/records.h"

#define PAGE_PREIMAGES 256

struct local_snapshot local_snapshot_of(const Pb__Snapshot *record)
{
    return (struct local_snapshot){record->generation, record->tree, record->backup,
                                   record->held_through};
}

static bool load_local(void *locals, struct span key, struct span value)
{
    autofree_message(Pb__Snapshot) record = message_unpack(&pb__snapshot__descriptor, value);
    struct key_fields fields;
    key_parse(key, &fields);
    /* One that cannot be read keeps all that it may need. */
    struct local_snapshot local =
        record ? local_snapshot_of(record) : (struct local_snapshot){(uint32_t)fields.id, ROOT_INO};
    g_array_append_val(locals, local);
    return true;
}

static int history_load(struct term *term)
{
    struct history *history = history_of(term);
    g_assert(!history->locals);
    history->locals = g_array_new(FALSE, FALSE, sizeof(struct local_snapshot));
    uint64_t generation = 0;
    int error = number_read(term, NUMBER_GENERATION, &generation);
    if (error || !generation || (error = number_read(term, NUMBER_PASS, &history->pass)) ||
        (error = number_read(term, NUMBER_CLOSED_TREE, &history->closed_tree)))
        return error;
    history->generation = (uint32_t)generation;
    struct key from = key_kind_start(KEY_SNAPSHOT), to = key_kind_end(KEY_SNAPSHOT);
    return partition_scan(term->partition, key_span(&from), key_span(&to), load_local,
                          history->locals);
}

static void history_clear(void *state)
{
    struct history *history = state;
    g_clear_pointer(&history->locals, g_array_unref);
}

static uint32_t history_generation(struct op *op)
{
    return MIN(op->generation, history_of(op_term(op))->generation);
}

uint32_t history_newest(struct op *op, const uint64_t *trees, size_t count, uint32_t after,
                        uint32_t through)
{
    const GArray *locals = history_of(op_term(op))->locals;
    const Pb__Inode inode = {.trees = (uint64_t *)trees, .n_trees = count};
    for (guint i = locals->len; i > 0; i--) {
        struct local_snapshot local = g_array_index(locals, struct local_snapshot, i - 1);
        if (local.generation <= after)
            break;
        if (local.generation <= through && inode_in_tree(&inode, local.tree))
            return local.generation;
    }
    return 0;
}

bool history_has_tree(struct op *op, uint64_t tree)
{
    const GArray *locals = history_of(op_term(op))->locals;
    for (guint i = 0; i < locals->len; i++)
        if (g_array_index(locals, struct local_snapshot, i).tree == tree &&
            !g_array_index(locals, struct local_snapshot, i).held_through)
            return true;
    return false;
}

/* ---- Finding ---- */

static struct key preimage_key(struct key key, uint32_t generation)
{
    key.bytes[0] = KEY_PREIMAGE;
    put_big_endian(key.bytes + key.size - KEY_VERSION_BYTES, generation, KEY_VERSION_BYTES);
    return key;
}

static struct key live_key(struct span preimage)
{
    struct key key = preimage_key(key_copy(preimage), 0);
    key.bytes[0] = KEY_INODE;
    return key;
}

/* Gives the first preimage of the key from this generation on, or -ENOENT. */
static int find_preimage(struct op *op, const struct key *key, uint32_t generation,
                         Pb__Preimage **out)
{
    struct key exact = preimage_key(*key, generation);
    int error = op_get_message(op, &exact, &pb__preimage__descriptor, out);
    if (error != -ENOENT || generation == history_of(op_term(op))->generation)
        return error;
    struct records found;
    error = records_load(op, exact, preimage_key(*key, GENERATION_MAX + 1),
                         &pb__preimage__descriptor, 1, &found);
    if (error || !found.count)
        return error ? error : -ENOENT;
    *out = found.at[0].message;
    return 0;
}

/* ---- Keeping ---- */

static int history_keep(struct op *op, const struct key *key)
{
    if (!history_of(op_term(op))->locals->len || op_has_staged(op, key))
        return 0;
    struct key_fields fields;
    key_parse(key_span(key), &fields);
    struct key record = key_record(KEY_INODE, fields.id);
    struct span value;
    int error = op_get_submitted(op, &record, &value);
    if (error)
        return error == -ENOENT ? 0 : error;
    const Pb__Inode *inode = op_unpack(op, &pb__inode__descriptor, value);
    if (!inode)
        return -EIO;
    uint32_t through = inode->nlink ? op->generation : MIN(op->generation, inode->orphaned);
    uint32_t generation = history_newest(op, inode->trees, inode->n_trees, inode->born, through);
    Pb__Preimage *kept;
    error = generation ? find_preimage(op, key, generation, &kept) : 0;
    if (error != -ENOENT)
        return error;

    error = op_get_submitted(op, key, &value);
    if (error && error != -ENOENT)
        return error;
    Pb__Preimage preimage = PB__PREIMAGE__INIT;
    preimage.absent = error != 0;
    preimage.value = field_of_span(preimage.absent ? span_of(NULL, 0) : value);
    preimage.born = inode->born;
    preimage.trees = inode->trees;
    preimage.n_trees = inode->n_trees;
    struct key where = preimage_key(*key, generation);
    op_put_message(op, &where, &preimage);
    return fields.subkind == SUBKEY_EXTENT && !preimage.absent
               ? content_count_preimage(op, value, true)
               : 0;
}

static int await_thaw(void *argument)
{
    struct term *term = argument;
    int error = waitq_wait(term->engine->env, &term->changed, history_of(term)->frozen_until_ns);
    return error == -ETIMEDOUT ? 0 : error;
}

static int history_allow_changes(struct op *op)
{
    struct history *history = history_of(op_term(op));
    if (!history->frozen_for || op->generation < history->frozen_for)
        return 0;
    if (env_now(op->engine->env) < history->frozen_until_ns)
        return op_wait_for(op, await_thaw, op_term(op));
    history->frozen_for = 0; /* so that snapshot fails */
    return 0;
}

/* ---- Reading ---- */

static int history_check_route(struct op *op)
{
    const GArray *locals = history_of(op_term(op))->locals;
    for (guint i = 0; i < locals->len; i++)
        if (g_array_index(locals, struct local_snapshot, i).generation == op->route->snapshot)
            return g_array_index(locals, struct local_snapshot, i).held_through ? -ESTALE : 0;
    return -ESTALE;
}

int history_check_inode(struct op *op, const Pb__Inode *inode)
{
    uint32_t generation = op->route->snapshot;
    uint32_t after = MAX(inode->born, generation - 1);
    return inode->nlink && history_newest(op, inode->trees, inode->n_trees, after, generation)
               ? 0
               : -ESTALE;
}

static int history_get(struct op *op, const struct key *key, struct span *out)
{
    Pb__Preimage *preimage;
    int error = find_preimage(op, key, op->route->snapshot, &preimage);
    if (error)
        return error == -ENOENT ? op_get_submitted(op, key, out) : error;
    *out = span_of_field(preimage->value);
    return preimage->absent ? -ENOENT : 0;
}

/* A stretch of keys, with the preimages that lie over them. */
struct stretch {
    uint32_t generation;
    struct overlay *preimages;
    size_t seen;
    struct key last, end; /* live keys; `end` is empty if the stretch is the last */
    bool last_is_taken;
    int error;

    scan_visitor *visit;
    void *context;
    bool stopped;
};

static bool lay_preimage(void *context, struct span key, struct span value)
{
    struct stretch *stretch = context;
    struct key_fields fields;
    if (!key_parse(key, &fields))
        return true;
    struct key live = live_key(key);
    if (!span_equal(key_span(&live), key_span(&stretch->last))) {
        if (stretch->seen++ >= PAGE_PREIMAGES) {
            stretch->end = live;
            return false;
        }
        stretch->last = live;
        stretch->last_is_taken = false;
    }
    if (stretch->last_is_taken || fields.version < stretch->generation)
        return true;
    stretch->last_is_taken = true;
    autofree_message(Pb__Preimage) preimage = message_unpack(&pb__preimage__descriptor, value);
    if (!preimage)
        stretch->error = -EIO;
    else if (preimage->absent)
        overlay_delete(stretch->preimages, key_span(&live));
    else
        overlay_put(stretch->preimages, key_span(&live), span_of_field(preimage->value));
    return preimage != NULL;
}

static bool pass_on(void *context, struct span key, struct span value)
{
    struct stretch *stretch = context;
    stretch->stopped = !stretch->visit(stretch->context, key, value);
    return !stretch->stopped;
}

static int scan_live(void *partition, struct span from, struct span to, scan_visitor *visit,
                     void *context)
{
    return partition_scan(partition, from, to, visit, context);
}

static struct key preimage_bound(struct key key)
{
    key.bytes[0] += KEY_PREIMAGE - KEY_INODE;
    return key;
}

static int history_scan(struct op *op, const struct key *from, const struct key *to,
                        scan_visitor *visit, void *context)
{
    struct partition *partition = op_term(op)->partition;
    struct key all_end = key_kind_end(KEY_INODE);
    struct key start = *from, end = to->bytes[0] > KEY_INODE ? all_end : *to;
    struct overlay *preimages = overlay_create();
    int error = 0;
    while (!error && start.size) {
        struct stretch stretch = {op->route->snapshot, preimages, .visit = visit,
                                  .context = context};
        struct key first = preimage_bound(start), last = preimage_bound(end);
        overlay_clear(preimages);
        error =
            partition_scan(partition, key_span(&first), key_span(&last), lay_preimage, &stretch);
        if (!error)
            error = stretch.error;
        if (!error)
            error =
                overlay_scan(preimages, scan_live, partition, key_span(&start),
                             key_span(stretch.end.size ? &stretch.end : &end), pass_on, &stretch);
        start = stretch.stopped ? (struct key){0} : stretch.end;
    }
    overlay_destroy(preimages);
    return error;
}

void history_start(struct engine *engine)
{
    engine->term_states[FLOOR_HISTORY] =
        (struct term_state_type){.size = sizeof(struct history), .clear = history_clear};
    engine->hooks.history = (struct history_hooks){
        .load = history_load,
        .generation = history_generation,
        .before_change = history_keep,
        .allow_changes = history_allow_changes,
        .check_route = history_check_route,
        .get = history_get,
        .scan = history_scan,
    };
}
