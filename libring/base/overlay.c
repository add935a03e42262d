#include "base/overlay.h"

#include "base/checksum.h"

#define NODE_BYTES 80   /* what the tree, the index and the allocator add to each change */
#define INDEXED_FROM 32 /* changes; the tree alone finds fewer as quickly */
#define SPARE_BYTES 16  /* the most that a value may shrink and stay in its place */

/* One allocation: the key and the value follow the struct. */
struct change {
    struct span key; /* first, so that a bare span can stand for a change in a search */
    struct span value;
    size_t room; /* for the value */
    bool deleted;
};

struct overlay {
    GTree *changes;
    GHashTable *index; /* the same as a set, or NULL */
    size_t bytes;
};

static int compare_keys(gconstpointer a, gconstpointer b, gpointer unused)
{
    return span_compare(*(const struct span *)a, *(const struct span *)b);
}

static guint hash_key(gconstpointer key)
{
    const struct span *span = key;
    return (guint)checksum(span->data, span->size);
}

static gboolean same_key(gconstpointer a, gconstpointer b)
{
    return span_equal(*(const struct span *)a, *(const struct span *)b);
}

static size_t change_bytes(const struct change *change)
{
    return NODE_BYTES + sizeof *change + change->key.size + change->room;
}

struct overlay *overlay_create(void)
{
    struct overlay *overlay = g_new0(struct overlay, 1);
    overlay->changes = g_tree_new_full(compare_keys, NULL, NULL, g_free);
    return overlay;
}

void overlay_destroy(struct overlay *overlay)
{
    if (!overlay)
        return;
    g_clear_pointer(&overlay->index, g_hash_table_destroy);
    g_tree_destroy(overlay->changes);
    g_free(overlay);
}

void overlay_clear(struct overlay *overlay)
{
    g_clear_pointer(&overlay->index, g_hash_table_destroy);
    g_tree_remove_all(overlay->changes);
    overlay->bytes = 0;
}

static struct change *find(const struct overlay *overlay, struct span key)
{
    return overlay->index ? g_hash_table_lookup(overlay->index, &key)
                          : g_tree_lookup(overlay->changes, &key);
}

static gboolean add_to_index(gpointer change, gpointer unused, gpointer index)
{
    g_hash_table_add(index, change);
    return FALSE;
}

static void fill(struct change *change, struct span value, bool deleted)
{
    uint8_t *bytes = (uint8_t *)(change + 1) + change->key.size;
    if (value.size)
        memmove(bytes, value.data, value.size);
    change->value = span_of(bytes, value.size);
    change->deleted = deleted;
}

static void record(struct overlay *overlay, struct span key, struct span value, bool deleted)
{
    struct change *old = find(overlay, key);
    if (old && value.size <= old->room && old->room - value.size <= SPARE_BYTES) {
        fill(old, value, deleted);
        return;
    }
    struct change *change = g_malloc(sizeof *change + key.size + value.size);
    *change = (struct change){.key = span_of(change + 1, key.size), .room = value.size};
    if (key.size)
        memcpy(change + 1, key.data, key.size);
    fill(change, value, deleted);

    overlay->bytes += change_bytes(change) - (old ? change_bytes(old) : 0);
    if (overlay->index)
        g_hash_table_add(overlay->index, change);
    g_tree_replace(overlay->changes, change, change);
    if (!overlay->index && g_tree_nnodes(overlay->changes) >= INDEXED_FROM) {
        overlay->index = g_hash_table_new(hash_key, same_key);
        g_tree_foreach(overlay->changes, add_to_index, overlay->index);
    }
}

void overlay_put(struct overlay *overlay, struct span key, struct span value)
{
    record(overlay, key, value, false);
}

void overlay_delete(struct overlay *overlay, struct span key)
{
    record(overlay, key, span_of(NULL, 0), true);
}

void overlay_forget(struct overlay *overlay, struct span key)
{
    const struct change *old = find(overlay, key);
    if (!old)
        return;
    overlay->bytes -= change_bytes(old);
    if (overlay->index)
        g_hash_table_remove(overlay->index, old);
    g_tree_remove(overlay->changes, old);
}

size_t overlay_count(const struct overlay *overlay)
{
    return g_tree_nnodes(overlay->changes);
}

size_t overlay_bytes(const struct overlay *overlay)
{
    return overlay->bytes;
}

enum overlay_answer overlay_get(const struct overlay *overlay, struct span key, struct span *value)
{
    const struct change *change = find(overlay, key);
    if (!change)
        return OVERLAY_UNTOUCHED;
    *value = change->value;
    return change->deleted ? OVERLAY_DELETED : OVERLAY_PUT;
}

void overlay_each(const struct overlay *overlay, overlay_visitor *visit, void *context)
{
    for (GTreeNode *at = g_tree_node_first(overlay->changes); at; at = g_tree_node_next(at)) {
        const struct change *change = g_tree_node_value(at);
        visit(context, change->key, change->deleted ? NULL : &change->value);
    }
}

struct merge {
    GTreeNode *next; /* the first change not yet dealt with */
    scan_visitor *visit;
    void *context;
    bool going;
};

/* Returns the next change and moves on, if it is before `key` or, with `inclusive`, at it. */
static const struct change *take_change(struct merge *merge, struct span key, bool inclusive)
{
    if (!merge->going || !merge->next)
        return NULL;
    const struct change *change = g_tree_node_value(merge->next);
    int order = span_compare(change->key, key);
    if (order > 0 || (order == 0 && !inclusive))
        return NULL;
    merge->next = g_tree_node_next(merge->next);
    return change;
}

static void visit_change(struct merge *merge, const struct change *change)
{
    if (!change->deleted)
        merge->going = merge->visit(merge->context, change->key, change->value);
}

static void visit_changes_before(struct merge *merge, struct span key)
{
    for (const struct change *change; (change = take_change(merge, key, false));)
        visit_change(merge, change);
}

static bool visit_below(void *context, struct span key, struct span value)
{
    struct merge *merge = context;
    visit_changes_before(merge, key);
    const struct change *change = take_change(merge, key, true);
    if (change)
        visit_change(merge, change);
    else if (merge->going)
        merge->going = merge->visit(merge->context, key, value);
    return merge->going;
}

int overlay_scan(const struct overlay *overlay, scan_function *scan, void *store, struct span from,
                 struct span to, scan_visitor *visit, void *context)
{
    struct merge merge = {g_tree_lower_bound(overlay->changes, &from), visit, context, true};
    int error = scan ? scan(store, from, to, visit_below, &merge) : 0;
    if (!error)
        visit_changes_before(&merge, to);
    return error;
}
