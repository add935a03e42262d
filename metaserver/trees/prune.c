/* After a snapshot is deleted, removes the preimages that no other one reads. */
#include "metaserver/trees/state.h"

#define PAGE_PREIMAGES 512

struct pruning {
    struct op *op;
    size_t seen;
    struct key last; /* the key before, less its version */
    uint32_t last_version;
    struct key next; /* empty at the end */
    GArray *unread;  /* struct key */
};

/* A preimage serves the snapshots after the one before it, up to its own generation. */
static bool judge_preimage(void *context, struct span key, struct span value)
{
    struct pruning *pruning = context;
    struct key_fields fields;
    const Pb__Preimage *preimage = op_unpack(pruning->op, &pb__preimage__descriptor, value);
    if (!preimage || !key_parse(key, &fields))
        return true;
    struct span stem = span_of(key.data, key.size - KEY_VERSION_BYTES);
    if (!span_equal(stem, key_span(&pruning->last))) {
        if (pruning->seen >= PAGE_PREIMAGES) {
            pruning->next = key_copy(key);
            return false;
        }
        pruning->last = key_copy(stem);
        pruning->last_version = 0;
    }
    pruning->seen++;
    if (!history_newest(pruning->op, preimage->trees, preimage->n_trees,
                        MAX(preimage->born, pruning->last_version), fields.version)) {
        struct key copy = key_copy(key);
        g_array_append_val(pruning->unread, copy);
    }
    pruning->last_version = fields.version;
    return true;
}

static int remove_preimage(struct op *op, const struct key *key)
{
    struct key_fields fields;
    key_parse(key_span(key), &fields);
    Pb__Preimage *preimage;
    int error = op_get_message(op, key, &pb__preimage__descriptor, &preimage);
    op_delete(op, key);
    if (error || preimage->absent || fields.subkind != SUBKEY_EXTENT)
        return error;
    return content_count_preimage(op, span_of_field(preimage->value), false);
}

/* The task holds the key to go on from. Another deletion sets it back to the start. */
static int prune_page(struct op *op, const void *argument)
{
    bool *more = (void *)argument;
    struct key task = key_task(STORED_PRUNE, 0, 0);
    struct span cursor;
    int error = op_get(op, &task, &cursor);
    *more = false;
    if (error)
        return error == -ENOENT ? 0 : error;
    g_autoptr(GArray) unread = g_array_new(FALSE, FALSE, sizeof(struct key));
    struct pruning pruning = {.op = op, .unread = unread};
    struct key from = cursor.size ? key_copy(cursor) : key_kind_start(KEY_PREIMAGE);
    struct key to = key_kind_end(KEY_PREIMAGE);
    error = op_scan(op, &from, &to, judge_preimage, &pruning);
    for (guint i = 0; i < unread->len && !error; i++)
        error = remove_preimage(op, &g_array_index(unread, struct key, i));
    *more = pruning.next.size > 0;
    if (*more)
        op_put(op, &task, key_span(&pruning.next));
    else
        op_delete(op, &task);
    return error;
}

int prune_preimages(void *context, uint32_t partition)
{
    struct trees *trees = context;
    int error = 0;
    for (bool more = true; more && !error;) {
        error = op_run(trees->engine, partition, prune_page, &more);
        if (!error)
            error = fiber_yield(trees->env);
    }
    return error;
}
