#include "metaserver/replication/store.h"

#include <errno.h>

#define PAGE_KEYS 1024 /* read or erased in one turn of the loop */

/* What a walk needs to see a copy as it was: the older values of the keys changed since. */
struct snapshot {
    GList link;
    struct overlay *older;
    int error;
};

struct copy *store_copy(struct store *store, uint32_t index)
{
    if (index >= store->copies->len)
        g_ptr_array_set_size(store->copies, (gint)index + 1);
    if (!store->copies->pdata[index]) {
        struct copy *copy = g_new0(struct copy, 1);
        copy->index = index;
        store->copies->pdata[index] = copy;
    }
    return store->copies->pdata[index];
}

bool copy_continues(const struct copy *copy, uint64_t epoch, uint64_t position)
{
    if (position == copy->position)
        return epoch == copy->epoch;
    const struct batch *next = tail_find(&copy->tail, position + 1);
    return next && next->previous_epoch == epoch;
}

struct span stored_key(struct stored_key *room, uint8_t kind, uint32_t index, struct span key)
{
    g_assert(key.size <= sizeof room->bytes - STORED_PREFIX_BYTES);
    room->bytes[0] = kind;
    put_big_endian(room->bytes + 1, index, 2);
    if (key.size)
        memcpy(room->bytes + STORED_PREFIX_BYTES, key.data, key.size);
    room->size = STORED_PREFIX_BYTES + key.size;
    return span_of(room->bytes, room->size);
}

struct span stored_end(struct stored_key *room, uint32_t index)
{
    return index + 1 < PARTITIONS_MAX ? stored_key(room, STORED_KEY, index + 1, STORE_END)
                                      : stored_key(room, STORED_KEY + 1, 0, STORE_END);
}

/* ---- Reading ---- */

static int fail_to_read(struct store *store, struct span key, int error)
{
    if (error == -ECANCELED)
        return error;
    if (!store->unreadable) {
        store->unreadable = g_bytes_new(key.data, key.size);
        store->suspect = true;
        store_announce(store);
    }
    return -EIO;
}

static bool is_in_hole(const struct copy *copy, struct span key)
{
    const Pb__Hole *hole = copy_first_hole(copy, key, STORE_END);
    return hole && span_compare(span_of_field(hole->from), key) <= 0;
}

int store_get(struct store *store, const struct copy *copy, struct span key, GBytes **out)
{
    struct stored_key room;
    struct span full = stored_key(&room, STORED_KEY, copy->index, key), value;
    enum overlay_answer answer = overlay_get(store->active, full, &value);
    if (answer == OVERLAY_UNTOUCHED && store->frozen)
        answer = overlay_get(store->frozen, full, &value);
    if (answer == OVERLAY_DELETED)
        return -ENOENT;
    if (answer == OVERLAY_PUT) {
        *out = g_bytes_new(value.data, value.size);
        return 0;
    }
    if (is_in_hole(copy, key) || !store->is_open)
        return -EIO;
    int error = store->env->ops->store_get(store->env, full, out);
    return error && error != -ENOENT ? fail_to_read(store, full, error) : error;
}

static int scan_disk(void *argument, struct span from, struct span to, scan_visitor *visit,
                     void *context)
{
    struct store *store = argument;
    return store->env->ops->store_scan(store->env, from, to, visit, context);
}

static int scan_frozen(void *argument, struct span from, struct span to, scan_visitor *visit,
                       void *context)
{
    struct store *store = argument;
    if (!store->frozen)
        return scan_disk(store, from, to, visit, context);
    return overlay_scan(store->frozen, scan_disk, store, from, to, visit, context);
}

struct scan {
    scan_visitor *visit;
    void *context;
    struct stored_key reached;
    bool stopped; /* by the visitor */
};

static bool visit_stored(void *context, struct span full, struct span value)
{
    struct scan *scan = context;
    scan->reached.size = MIN(full.size, sizeof scan->reached.bytes);
    memcpy(scan->reached.bytes, full.data, scan->reached.size);
    struct span key = span_of(full.data + STORED_PREFIX_BYTES, full.size - STORED_PREFIX_BYTES);
    scan->stopped = !scan->visit(scan->context, key, value);
    return !scan->stopped;
}

/* Returns 1 if the visitor has stopped it. */
static int scan_keys(struct store *store, const struct copy *copy, struct span from, struct span to,
                     scan_visitor *visit, void *context)
{
    if (!store->is_open)
        return -EIO;
    struct stored_key from_room, to_room;
    struct span first = stored_key(&from_room, STORED_KEY, copy->index, from);
    struct span end = to.data ? stored_key(&to_room, STORED_KEY, copy->index, to)
                              : stored_end(&to_room, copy->index);
    struct scan scan = {visit, context, from_room};
    int error = overlay_scan(store->active, scan_frozen, store, first, end, visit_stored, &scan);
    return error ? fail_to_read(store, span_of(scan.reached.bytes, scan.reached.size), error)
                 : scan.stopped;
}

int store_scan_holes_too(struct store *store, const struct copy *copy, struct span from,
                         struct span to, scan_visitor *visit, void *context)
{
    int result = scan_keys(store, copy, from, to, visit, context);
    return MIN(result, 0);
}

int store_scan(struct store *store, const struct copy *copy, struct span from, struct span to,
               scan_visitor *visit, void *context)
{
    const Pb__Hole *hole = copy_first_hole(copy, from, to);
    if (!hole)
        return store_scan_holes_too(store, copy, from, to, visit, context);
    if (is_in_hole(copy, from))
        return -EIO;
    int result = scan_keys(store, copy, from, span_of_field(hole->from), visit, context);
    return result ? MIN(result, 0) : -EIO;
}

struct page {
    struct overlay *keys;
    size_t bytes;
    GBytes **next;
};

static bool add_to_page(void *context, struct span key, struct span value)
{
    struct page *page = context;
    if (overlay_bytes(page->keys) < page->bytes)
        overlay_put(page->keys, key, value);
    else
        *page->next = g_bytes_new(key.data, key.size);
    return !*page->next;
}

int store_read_page(struct store *store, const struct copy *copy, struct span from, struct span to,
                    size_t bytes, struct overlay *page, GBytes **next)
{
    *next = NULL;
    return store_scan(store, copy, from, to, add_to_page, &(struct page){page, bytes, next});
}

/* ---- Walking ---- */

struct walk {
    struct store *store;
    const struct copy *copy;
    scan_visitor *visit;
    void *context;
    size_t keys;
    GBytes *next; /* where the next page begins; NULL after the last */
};

static int scan_for_walk(void *argument, struct span from, struct span to, scan_visitor *visit,
                         void *context)
{
    struct walk *walk = argument;
    return store_scan(walk->store, walk->copy, from, STORE_END, visit, context);
}

static bool visit_for_walk(void *context, struct span key, struct span value)
{
    struct walk *walk = context;
    if (walk->keys++ < PAGE_KEYS)
        return walk->visit(walk->context, key, value);
    walk->next = g_bytes_new(key.data, key.size);
    return false;
}

int store_walk(struct store *store, struct copy *copy, scan_visitor *visit, void *context)
{
    uint8_t beyond[KEY_BYTES_MAX + 1];
    memset(beyond, 0xff, sizeof beyond);
    struct snapshot snapshot = {.link.data = &snapshot, .older = overlay_create()};
    g_queue_push_tail_link(&copy->snapshots, &snapshot.link);

    struct walk walk = {store, copy, visit, context};
    int error;
    do {
        g_autoptr(GBytes) from = g_steal_pointer(&walk.next);
        walk.keys = 0;
        error = overlay_scan(snapshot.older, scan_for_walk, &walk, span_of_bytes(from),
                             span_of(beyond, sizeof beyond), visit_for_walk, &walk);
        if (!error && walk.next)
            error = fiber_yield(store->env);
        if (!error)
            error = snapshot.error;
    } while (!error && walk.next);

    g_clear_pointer(&walk.next, g_bytes_unref);
    g_queue_unlink(&copy->snapshots, &snapshot.link);
    overlay_destroy(snapshot.older);
    return error;
}

static void keep_older_values(struct store *store, const struct copy *copy,
                              struct snapshot *snapshot, const Pb__Record *fields)
{
    if (fields->kind != PB__RECORD_KIND__RECORD_BATCH)
        snapshot->error = -ESTALE;
    for (size_t i = 0; !snapshot->error && i < fields->n_changes; i++) {
        struct span key = span_of_field(fields->changes[i]->key), kept;
        if (overlay_get(snapshot->older, key, &kept) != OVERLAY_UNTOUCHED)
            continue;
        g_autoptr(GBytes) value = NULL;
        int error = store_get(store, copy, key, &value);
        if (error == -ENOENT)
            overlay_delete(snapshot->older, key);
        else if (error)
            snapshot->error = error;
        else
            overlay_put(snapshot->older, key, span_of_bytes(value));
    }
}

/* ---- Writing ---- */

static void move_copy(struct store *store, struct copy *copy, const record *entry)
{
    const Pb__Record *fields = entry->fields;
    if (fields->kind != PB__RECORD_KIND__RECORD_BATCH) {
        tail_clear(&store->tails, &copy->tail);
        copy->partial = fields->kind == PB__RECORD_KIND__RECORD_PART;
        copy->synced = copy->syncing = 0;
        copy->stale_on_disk = true;
        copy->rewrites++;
    } else if (!copy->partial) {
        tail_push(&store->tails, &copy->tail, entry);
        store->batches++;
    }
    copy->epoch = copy->partial ? 0 : fields->epoch;
    copy->position = copy->partial ? 0 : fields->position;
}

static void list_unstored(struct store *store, struct copy *copy)
{
    if (!store->unstored->len)
        store->unstored_since_ns = env_now(store->env);
    if (!copy->in_unstored)
        g_ptr_array_add(store->unstored, copy);
    copy->in_unstored = true;
}

void store_rewrite_superblocks(struct store *store)
{
    for (guint i = 0; i < store->copies->len; i++)
        if (store->copies->pdata[i])
            list_unstored(store, store->copies->pdata[i]);
}

struct patching {
    struct store *store;
    const struct copy *copy;
};

static void patch_key(void *context, struct span key, const struct span *value)
{
    const struct patching *patching = context;
    struct stored_key room;
    struct span full = stored_key(&room, STORED_KEY, patching->copy->index, key);
    if (value)
        overlay_put(patching->store->active, full, *value);
    else
        overlay_delete(patching->store->active, full);
}

void store_patch(struct store *store, struct copy *copy, const struct overlay *changes)
{
    overlay_each(changes, patch_key, &(struct patching){store, copy});
    list_unstored(store, copy);
    waitq_wake_all(&store->checkpointer);
}

void store_apply(struct store *store, const record *entry)
{
    const Pb__Record *fields = entry->fields;
    struct copy *copy = store_copy(store, fields->partition);
    for (GList *link = copy->snapshots.head; link; link = link->next)
        keep_older_values(store, copy, link->data, fields);
    g_clear_pointer(&copy->erased_to, g_bytes_unref);

    for (size_t i = 0; i < fields->n_changes; i++) {
        const Pb__KeyChange *change = fields->changes[i];
        struct span value = span_of_field(change->value);
        store->deletes += change->deleted != 0;
        patch_key(&(struct patching){store, copy}, span_of_field(change->key),
                  change->deleted ? NULL : &value);
    }
    move_copy(store, copy, entry);
    list_unstored(store, copy);
}

void store_write(struct store *store, const record *entry)
{
    journal_append(store->journal, span_of_bytes(entry->packed));
    store_apply(store, entry);
    store_note_unsynced(store, store_copy(store, entry->fields->partition));
}

static void write_made(struct store *store, Pb__Record head, const struct overlay *changes)
{
    g_auto(record) entry = {0};
    record_make(&entry, &head, changes);
    store_write(store, &entry);
}

void store_mark(struct store *store, struct copy *copy, Pb__RecordKind kind, uint64_t epoch,
                uint64_t position)
{
    write_made(store, record_head(copy->index, kind, epoch, position), NULL);
}

struct erasure {
    struct overlay *deletes;
    GBytes *next;
};

static bool erase_key(void *context, struct span key, struct span value)
{
    struct erasure *erasure = context;
    if (overlay_count(erasure->deletes) < PAGE_KEYS)
        overlay_delete(erasure->deletes, key);
    else
        erasure->next = g_bytes_new(key.data, key.size);
    return !erasure->next;
}

int store_erase_some(struct store *store, struct copy *copy)
{
    struct erasure erasure = {overlay_create(), NULL};
    int error = store_scan_holes_too(store, copy, span_of_bytes(copy->erased_to), STORE_END,
                                     erase_key, &erasure);
    if (!error) {
        write_made(store, record_head(copy->index, PB__RECORD_KIND__RECORD_PART, 0, 0),
                   erasure.deletes);
        copy->erased_to = g_steal_pointer(&erasure.next);
        error = copy->erased_to ? -EAGAIN : 0;
    }
    g_clear_pointer(&erasure.next, g_bytes_unref);
    overlay_destroy(erasure.deletes);
    return error;
}
