#include "metaserver/partition/run.h"

/* Of a partition's recipes. All of them may have to be followed in the one batch that opens it. */
#define RECIPE_BYTES_MAX (4 * MIB)

struct change {
    uint64_t mark; /* first, as the key of its table */
    struct batch *batch;
    uint64_t earlier_position; /* `earlier` is there for as long as that is unsynced */
    const struct change *earlier;
};

struct batch {
    uint64_t position; /* first, as the key of its table */
    struct recipe recipe;
    uint64_t *bases;
    size_t base_count, change_count;
    GList link;
    struct change changes[];
};

static size_t size_of(const struct recipe *recipe)
{
    return span_of_bytes(recipe->packed).size;
}

static void drop_through(struct marks *marks, uint64_t position)
{
    struct batch *oldest;
    while ((oldest = g_queue_peek_head(&marks->by_age)) && oldest->position <= position) {
        for (size_t i = 0; i < oldest->change_count; i++)
            if (g_hash_table_lookup(marks->newest, &oldest->changes[i]) == &oldest->changes[i])
                g_hash_table_remove(marks->newest, &oldest->changes[i]);
        g_hash_table_remove(marks->batches, oldest);
        g_queue_unlink(&marks->by_age, &oldest->link);
        marks->recipe_bytes -= size_of(&oldest->recipe);
        g_clear_pointer(&oldest->recipe.packed, g_bytes_unref);
        g_free(oldest->bases);
        g_free(oldest);
    }
}

void marks_clear(struct marks *marks)
{
    drop_through(marks, UINT64_MAX);
    g_clear_pointer(&marks->newest, g_hash_table_unref);
    g_clear_pointer(&marks->batches, g_hash_table_unref);
}

static struct marks *unsynced_marks(struct term *term)
{
    struct marks *marks = &term->marks;
    if (!marks->newest) {
        marks->newest = g_hash_table_new(hash_number, g_int64_equal);
        marks->batches = g_hash_table_new(hash_number, g_int64_equal);
    }
    drop_through(marks, partition_durable(term->partition));
    return marks;
}

void run_keep_marks(struct run *run, uint64_t position)
{
    if (!run->marks->len)
        return;
    struct marks *marks = unsynced_marks(run->term);
    const struct batch *newest = g_queue_peek_tail(&marks->by_age);
    g_assert(!newest || newest->position <= position);
    struct batch *batch = g_malloc(sizeof *batch + run->marks->len * sizeof(struct change));
    size_t bases = run->recipe.packed && !run->recipe.whole ? run->bases->len : 0;
    *batch = (struct batch){
        .position = position,
        .recipe = run->recipe,
        .bases = g_memdup2(run->bases->data, bases * sizeof(uint64_t)),
        .base_count = bases,
        .change_count = run->marks->len,
        .link = {.data = batch},
    };
    run->recipe.packed = NULL;
    for (size_t i = 0; i < batch->change_count; i++) {
        uint64_t mark = g_array_index(run->marks, uint64_t, i);
        const struct change *earlier = g_hash_table_lookup(marks->newest, &mark);
        batch->changes[i] =
            (struct change){mark, batch, earlier ? earlier->batch->position : 0, earlier};
        g_hash_table_add(marks->newest, &batch->changes[i]);
    }
    g_hash_table_add(marks->batches, batch);
    g_queue_push_tail_link(&marks->by_age, &batch->link);
    marks->recipe_bytes += size_of(&batch->recipe);
}

bool term_is_marked(struct term *term, uint64_t mark)
{
    return g_hash_table_contains(unsynced_marks(term)->newest, &mark);
}

/* ---- For handlers ---- */

void op_marks(struct op *op, uint64_t mark)
{
    g_array_append_val(((struct run *)op)->marks, mark);
}

static void build_on(struct run *run, uint64_t mark, bool all)
{
    const struct change *change = g_hash_table_lookup(unsynced_marks(run->term)->newest, &mark);
    uint64_t durable = partition_durable(run->term->partition);
    for (; change; change = all && change->earlier_position > durable ? change->earlier : NULL)
        g_array_append_val(run->bases, change->batch->position);
}

void op_builds_on(struct op *op, uint64_t mark)
{
    build_on((struct run *)op, mark, false);
}

void op_builds_on_all(struct op *op, uint64_t mark)
{
    build_on((struct run *)op, mark, true);
}

void op_set_recipe(struct op *op, struct recipe recipe)
{
    struct run *run = (struct run *)op;
    g_assert(!run->recipe.packed);
    run->recipe = recipe;
}

bool op_list_recipes(struct op *op, size_t bytes_max, GPtrArray *out)
{
    struct run *run = (struct run *)op;
    if (!run->bases->len)
        return true;
    const struct marks *marks = unsynced_marks(run->term);
    g_autoptr(GArray) wanted = g_array_copy(run->bases);
    size_t bytes = 0;
    for (guint i = 0; i < wanted->len; i++) {
        struct batch *batch =
            g_hash_table_lookup(marks->batches, &g_array_index(wanted, uint64_t, i));
        if (!batch || g_ptr_array_find(out, &batch->recipe, NULL))
            continue;
        bytes += size_of(&batch->recipe);
        if (!batch->recipe.packed || bytes > bytes_max)
            return false;
        g_ptr_array_add(out, &batch->recipe);
        g_array_append_vals(wanted, batch->bases, batch->base_count);
    }
    return marks->recipe_bytes <= RECIPE_BYTES_MAX;
}
