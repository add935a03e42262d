/*
 * A redo must find what its steps build on, and a power cut may have taken that too. So a
 * transaction carries its *foundations*: the changes that it builds on, in any of its partitions,
 * that were not on disk there. Each is a committed transaction itself, with foundations of its own,
 * and recovery redoes it like any other.
 */
#include "metaserver/commit/intent.h"

#define CARRIED_BYTES_MAX (16 * KIB) /* for one part */
#define MARK_OF_ALL 1

void foundations_bar(struct op *op)
{
    op_marks(op, MARK_OF_ALL);
}

static bool list_foundations(struct op *op, GPtrArray *recipes)
{
    op_builds_on(op, MARK_OF_ALL);
    return op_list_recipes(op, CARRIED_BYTES_MAX, recipes);
}

bool foundations_fit(struct op *op)
{
    g_autoptr(GPtrArray) recipes = g_ptr_array_new();
    return list_foundations(op, recipes);
}

void foundations_join(struct op *op, Pb__Foundation ***list, size_t *count,
                      Pb__Foundation *const *more, size_t more_count)
{
    Pb__Foundation **joined = op_alloc(op, (*count + more_count + 1) * sizeof(Pb__Foundation *));
    size_t had = *count;
    for (size_t i = 0; i < had; i++)
        joined[i] = (*list)[i];
    for (size_t m = 0; m < more_count; m++) {
        bool is_new = true;
        for (size_t i = 0; is_new && i < had; i++)
            is_new = !span_equal(span_of_field(joined[i]->transaction),
                                 span_of_field(more[m]->transaction));
        if (is_new)
            joined[(*count)++] = more[m];
    }
    *list = joined;
}

int foundations_collect(struct op *op, Pb__Foundation ***list, size_t *count)
{
    g_autoptr(GPtrArray) found = g_ptr_array_new();
    if (!list_foundations(op, found))
        return op_wait_for(op, term_sync, op_term(op));
    for (guint i = 0; i < found->len; i++) {
        const struct recipe *recipe = found->pdata[i];
        Pb__Foundation *foundation = found->pdata[i] =
            op_new_message(op, &pb__foundation__descriptor);
        foundation->id = recipe->id;
        foundation->transaction = field_of_span(span_of_bytes(recipe->packed));
    }
    foundations_join(op, list, count, (Pb__Foundation **)found->pdata, found->len);
    return 0;
}

/* A metaserver of the last release would not look for foundations after a cut. */
void foundations_offer(struct op *op, const Pb__Transaction *committed)
{
    if (!committed->durable && router_map(op->engine->router)->upgraded)
        op_set_recipe(
            op, (struct recipe){committed->id, message_pack(committed), committed->n_parts > 1});
}

void foundations_unfold(const Pb__Transaction *transaction, GPtrArray *out)
{
    for (guint next = out->len; transaction;
         transaction = next < out->len ? out->pdata[next++] : NULL) {
        for (size_t i = 0; i < transaction->n_foundations; i++) {
            Pb__Transaction *carried =
                message_unpack(&pb__transaction__descriptor,
                               span_of_field(transaction->foundations[i]->transaction));
            if (carried)
                g_ptr_array_add(out, carried);
        }
    }
}
