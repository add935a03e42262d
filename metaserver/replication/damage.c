/*
 * What the store does about damage. The keys that a flaw may have held become *holes* in their
 * copies. A copy with holes goes on taking batches, which only put and delete, but cannot be read
 * there until another copy has given it those keys.
 *
 * A file lists the holes. It gains one before the flaw is cut out, and loses it only when the keys
 * are in the store again, so no crash lets a hole pass for keys that were never there.
 */
#include <errno.h>

#include "base/log.h"
#include "metaserver/replication/store.h"

#define DAMAGE_PATH "damage" /* a checksum, and then a Damage */
#define REFILL_BYTES (256 * KIB)
#define BOUND_BYTES_MAX (KEY_BYTES_MAX + 1)

/* ---- Holes. An empty `to` is no bound. ---- */

static bool is_before(struct span key, struct span to)
{
    return !to.size || span_compare(key, to) < 0;
}

static bool ends_within(struct span to, struct span outer_to)
{
    return !outer_to.size || (to.size && span_compare(to, outer_to) <= 0);
}

void copy_clear_holes(struct copy *copy)
{
    g_queue_clear_full(&copy->holes, message_free);
    g_queue_clear_full(&copy->refilled, message_free);
    copy->stranded = false;
}

static Pb__Hole hole_of(const struct copy *copy, struct span from, struct span to)
{
    Pb__Hole hole = PB__HOLE__INIT;
    hole.partition = copy->index;
    hole.from = field_of_span(from);
    hole.to = field_of_span(to);
    return hole;
}

static void add_hole(struct copy *copy, struct span from, struct span to)
{
    Pb__Hole hole = hole_of(copy, from, to);
    if (is_before(from, to))
        g_queue_push_tail(&copy->holes, message_copy(&hole));
}

static void take_from_holes(struct copy *copy, struct span from, struct span to)
{
    for (guint left = copy->holes.length; left > 0; left--) {
        Pb__Hole *hole = g_queue_pop_head(&copy->holes);
        struct span first = span_of_field(hole->from), end = span_of_field(hole->to);
        if (from.size)
            add_hole(copy, first, ends_within(end, from) ? end : from);
        if (to.size)
            add_hole(copy, span_compare(first, to) > 0 ? first : to, end);
        message_free(hole);
    }
}

const Pb__Hole *copy_first_hole(const struct copy *copy, struct span from, struct span to)
{
    const Pb__Hole *first = NULL;
    for (const GList *link = copy->holes.head; link; link = link->next) {
        const Pb__Hole *hole = link->data;
        if (is_before(from, span_of_field(hole->to)) && is_before(span_of_field(hole->from), to) &&
            (!first || span_compare(span_of_field(hole->from), span_of_field(first->from)) < 0))
            first = hole;
    }
    return first;
}

bool hole_is_valid(const Pb__Hole *hole)
{
    return hole && hole->partition < PARTITIONS_MAX &&
           MAX(hole->from.len, hole->to.len) <= BOUND_BYTES_MAX &&
           is_before(span_of_field(hole->from), span_of_field(hole->to));
}

/* ---- The file ---- */

int store_load_damage(struct store *store)
{
    g_autoptr(GBytes) file = NULL;
    int error = env_load(store->env, DAMAGE_PATH, &file);
    if (error)
        return error == -ENOENT ? 0 : error;
    struct span packed;
    if (!message_unseal(span_of_bytes(file), &packed))
        return -EIO;
    autofree_message(Pb__Damage) damage = message_unpack(&pb__damage__descriptor, packed);
    if (!damage)
        return -EIO;
    for (size_t i = 0; i < damage->n_holes; i++) {
        const Pb__Hole *hole = damage->holes[i];
        if (!hole_is_valid(hole))
            return -EIO;
        add_hole(store_copy(store, hole->partition), span_of_field(hole->from),
                 span_of_field(hole->to));
    }
    store->damaged_superblocks = damage->superblocks;
    store->damage_is_stale = damage->superblocks != 0;
    return 0;
}

static void list_holes(GPtrArray *list, const GQueue *holes)
{
    for (const GList *link = holes->head; link; link = link->next)
        g_ptr_array_add(list, link->data);
}

int store_save_damage(struct store *store)
{
    g_autoptr(GPtrArray) holes = g_ptr_array_new();
    for (guint i = 0; i < store->copies->len; i++) {
        const struct copy *copy = store->copies->pdata[i];
        if (copy) {
            list_holes(holes, &copy->holes);
            list_holes(holes, &copy->refilled);
        }
    }
    Pb__Damage damage = PB__DAMAGE__INIT;
    damage.holes = (Pb__Hole **)holes->pdata;
    damage.n_holes = holes->len;
    damage.superblocks = store->damaged_superblocks;
    g_autoptr(GBytes) file = message_seal(&damage);
    return env_save(store->env, DAMAGE_PATH, span_of_bytes(file));
}

/* The keys must be out of the store's log too, or cutting that back would lose them unnoticed. */
int store_persist_refills(struct store *store)
{
    if (!store->damage_is_stale)
        return 0;
    unsigned superblocks = store->damaged_superblocks;
    if (superblocks)
        store_rewrite_superblocks(store);
    int error = store_await_checkpoint(store) ?: store->env->ops->store_compact(store->env, false);
    if (error)
        return error;
    for (guint i = 0; i < store->copies->len; i++)
        if (store->copies->pdata[i])
            g_queue_clear_full(&store_copy(store, i)->refilled, message_free);
    store->damaged_superblocks = 0;
    error = store_save_damage(store);
    store->damaged_superblocks = error ? superblocks : 0;
    store->damage_is_stale = error != 0;
    return error;
}

/* ---- Finding it ---- */

static struct span own_part(struct span key)
{
    return span_of(key.data + STORED_PREFIX_BYTES,
                   MIN(key.size - STORED_PREFIX_BYTES, BOUND_BYTES_MAX));
}

static bool meets_kinds(struct span from, struct span to, uint8_t first, uint8_t last)
{
    uint8_t end = last + 1;
    return span_compare(from, span_of(&end, 1)) < 0 && span_compare(to, span_of(&first, 1)) > 0;
}

static void note_flaw(void *context, struct span from, struct span to)
{
    struct store *store = context;
    store->flaws++;
    for (unsigned i = 0; i < SUPERBLOCKS; i++)
        if (meets_kinds(from, to, superblock_at(i).checkpoint, superblock_at(i).copies))
            store->damaged_superblocks |= 1u << i;

    for (guint i = 0; i < store->copies->len; i++) {
        struct copy *copy = store->copies->pdata[i];
        struct stored_key first_room, end_room;
        struct span first = stored_key(&first_room, STORED_KEY, i, STORE_END);
        struct span end = stored_end(&end_room, i);
        if (!copy || span_compare(from, end) >= 0 || span_compare(to, first) <= 0)
            continue;
        struct span own_from = span_compare(from, first) > 0 ? own_part(from) : STORE_END;
        struct span own_to = span_compare(to, end) < 0 ? own_part(to) : STORE_END;
        take_from_holes(copy, own_from, own_to);
        add_hole(copy, own_from, own_to);
        copy->stranded = false;
    }
}

int64_t store_check(struct store *store, uint64_t step)
{
    struct env *env = store->env;
    uint64_t flaws = store->flaws;
    int64_t bytes = env->ops->store_check(env, step, note_flaw, store);
    if (store->flaws == flaws)
        return bytes;

    log_warning(env, "the store is damaged; cutting that out, and refilling it from other copies");
    store->damage_is_stale = true;
    int error = store_save_damage(store) ?: env->ops->store_excise(env);
    if (error)
        store_fail(store, "cut damage out of the store", error);
    else
        store_try_reading(store);
    store_announce(store);
    return error ?: bytes;
}

int store_confirm_files(struct store *store)
{
    struct env *env = store->env;
    if (!store->is_open || (journal_find_files(env) != -ENOENT &&
                            env->ops->store_check(env, UINT64_MAX, NULL, NULL) != -ENOENT))
        return 0;
    store_begin_trouble(store, "files in its data folder are gone; once it is restarted, it is "
                               "refilled from the other copies");
    return -ENOENT;
}

/* ---- Refilling ---- */

static struct span as_bound(struct span to)
{
    return to.size ? to : STORE_END;
}

static void stage_within(struct overlay *changes, const Pb__Record *fields, struct span from,
                         struct span to)
{
    for (size_t i = 0; i < fields->n_changes; i++) {
        const Pb__KeyChange *change = fields->changes[i];
        struct span key = span_of_field(change->key);
        if (span_compare(key, from) < 0 || !is_before(key, to))
            continue;
        if (change->deleted)
            overlay_delete(changes, key);
        else
            overlay_put(changes, key, span_of_field(change->value));
    }
}

/* Stages what the batches after the position have done to these keys. */
static int stage_since(struct overlay *changes, const struct copy *copy, uint64_t position,
                       struct span from, struct span to)
{
    int error = 0;
    for (const struct batch *since = tail_find(&copy->tail, position + 1); !error && since;
         since = tail_next(since)) {
        g_auto(record) batch = {0};
        error = record_unpack(&batch, span_of_bytes(since->record));
        if (!error)
            stage_within(changes, batch.fields, from, to);
    }
    return error;
}

/* A copy that was dropped may be ahead of the asker for good. */
static bool is_unchanged_since(const struct copy *copy, const Pb__RefillRequest *asker,
                               struct span from, struct span to)
{
    struct overlay *changes = overlay_create();
    bool unchanged = copy_continues(copy, asker->epoch, asker->position) &&
                     stage_since(changes, copy, asker->position, from, to) == 0 &&
                     !overlay_count(changes);
    overlay_destroy(changes);
    return unchanged;
}

int store_read_refill(struct store *store, const Pb__RefillRequest *request, Pb__RefillReply **out)
{
    const Pb__Hole *wanted = request->hole;
    const struct copy *copy = store_copy(store, wanted->partition);
    struct span from = span_of_field(wanted->from), to = span_of_field(wanted->to);
    const Pb__Hole *hole;
    while ((hole = copy_first_hole(copy, from, to)) &&
           span_compare(span_of_field(hole->from), from) <= 0) {
        if (ends_within(to, span_of_field(hole->to)))
            return -ERR_NO_COPY;
        from = span_of_field(hole->to);
    }
    if (copy->partial || !store->is_open)
        return -ERR_NO_COPY;
    if (hole)
        to = span_of_field(hole->from);

    struct overlay *page = overlay_create();
    g_autoptr(GBytes) next = NULL;
    int error = store_read_page(store, copy, from, as_bound(to), REFILL_BYTES, page, &next);
    if (next)
        to = span_of_bytes(next);
    bool unchanged = is_unchanged_since(copy, request, from, to);
    Pb__Record head = record_head(copy->index, PB__RECORD_KIND__RECORD_BATCH,
                                  unchanged ? request->epoch : copy->epoch,
                                  unchanged ? request->position : copy->position);
    g_auto(record) keys = {0};
    record_make(&keys, &head, page);
    Pb__Hole filled = hole_of(copy, from, to);
    Pb__RefillReply reply = PB__REFILL_REPLY__INIT;
    reply.filled = &filled;
    reply.keys = field_of_span(span_of_bytes(keys.packed));
    *out = message_copy(&reply);
    overlay_destroy(page);
    return error;
}

static bool delete_key(void *changes, struct span key, struct span value)
{
    overlay_delete(changes, key);
    return true;
}

int store_refill(struct store *store, struct copy *copy, struct span from, struct span to,
                 const Pb__Record *keys)
{
    struct overlay *changes = overlay_create();
    int error = store_scan_holes_too(store, copy, from, as_bound(to), delete_key, changes);
    stage_within(changes, keys, from, to);
    error = error ?: stage_since(changes, copy, keys->position, from, to);
    if (!error) {
        store_patch(store, copy, changes);
        Pb__Hole filled = hole_of(copy, from, to);
        g_queue_push_tail(&copy->refilled, message_copy(&filled));
        take_from_holes(copy, from, to);
        store->damage_is_stale = true;
    }
    overlay_destroy(changes);
    return error;
}
