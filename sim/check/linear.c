/* Wing and Gong's search, with a memory of the positions already tried. A call that only reads is
 * placed as soon as it fits, which never rules an order out; so only changes cause branches. */
#include "sim/check/linear.h"

#include "base/checksum.h"
#include "base/span.h"

#define POSITIONS_MAX 1000000
#define RELATED_SHOWN 30

struct search {
    const struct call *calls;
    size_t count;
    const bool *seen;

    uint8_t *placed; /* by index */
    GArray *trail;   /* the indexes placed, in order */
    GHashTable *tried;

    size_t stuck; /* the latest-ending call at which any try has been stuck */
    struct model stuck_model;
};

static uint64_t end_of(const struct call *call)
{
    return call->in_doubt ? UINT64_MAX : call->ended;
}

static void place(struct search *search, size_t index)
{
    search->placed[index] = true;
    g_array_append_val(search->trail, index);
}

static void take_back_to(struct search *search, guint length)
{
    for (guint i = length; i < search->trail->len; i++)
        search->placed[g_array_index(search->trail, size_t, i)] = false;
    g_array_set_size(search->trail, length);
}

/* Calls are sorted by their ends. Nothing may be placed that began after this one ended. */
static size_t first_unplaced(const struct search *search, size_t from)
{
    while (from < search->count && search->placed[from])
        from++;
    return from;
}

static bool fits(const struct search *search, const struct model *model, size_t due, size_t index)
{
    const struct call *call = &search->calls[index];
    return !search->placed[index] && call->began < search->calls[due].ended &&
           model_allows(model, call, search->seen);
}

static bool all_answered_placed(const struct search *search, size_t due)
{
    return due == search->count || search->calls[due].in_doubt;
}

/* Returns the call that is due after that. */
static size_t place_reads(struct search *search, const struct model *model, size_t due)
{
    for (size_t before = SIZE_MAX; before != due;) {
        before = due = first_unplaced(search, due);
        if (all_answered_placed(search, due))
            break;
        for (size_t i = due; i < search->count; i++)
            if (call_only_reads(&search->calls[i]) && fits(search, model, due, i))
                place(search, i);
        due = first_unplaced(search, due);
    }
    return due;
}

static bool is_new_position(struct search *search, const struct model *model)
{
    uint64_t hash = checksum_seeded(search->placed, search->count, checksum(model, sizeof *model));
    return g_hash_table_size(search->tried) < POSITIONS_MAX &&
           g_hash_table_add(search->tried, g_memdup2(&hash, sizeof hash));
}

static bool explore(struct search *search, const struct model *model, size_t due)
{
    due = place_reads(search, model, due);
    if (all_answered_placed(search, due))
        return true;
    if (!is_new_position(search, model))
        return false;
    if (due > search->stuck) {
        search->stuck = due;
        search->stuck_model = *model;
    }

    guint length = search->trail->len;
    g_autofree struct model *next = g_new(struct model, 1);
    for (size_t i = due; i < search->count; i++) {
        if (call_only_reads(&search->calls[i]) || !fits(search, model, due, i))
            continue;
        *next = *model;
        model_apply(next, &search->calls[i]);
        place(search, i);
        if (explore(search, next, due))
            return true;
        take_back_to(search, length);
    }
    return false;
}

/* ---- The account ---- */

static void tell_call(GString *text, const char *mark, const struct call *call)
{
    g_autofree char *what = call_describe(call);
    g_string_append_printf(text, "\n  %s %10.6f to %10.6f %-10s %s", mark,
                           (double)call->began_ns / 1e9, (double)call->ended_ns / 1e9, call->caller,
                           what);
}

static GByteArray *tags_of(const struct call *call)
{
    GByteArray *tags = g_byte_array_new();
    for (uint8_t tag = 0; tag < (uint8_t)MODEL_INODES; tag++)
        if (call_concerns(call, tag))
            g_byte_array_append(tags, &tag, 1);
    return tags;
}

static bool is_related(const struct call *call, const struct call *stuck, const GByteArray *tags)
{
    if (call->began > stuck->ended || (call_only_reads(call) && call->ended < stuck->began))
        return false;
    for (guint i = 0; i < tags->len; i++)
        if (call_concerns(call, tags->data[i]))
            return true;
    return false;
}

static char *account(const struct search *search)
{
    const struct call *stuck = &search->calls[search->stuck];
    g_autoptr(GByteArray) tags = tags_of(stuck);
    GString *text =
        g_string_new(g_hash_table_size(search->tried) < POSITIONS_MAX
                         ? "no order of the calls explains the one marked"
                         : "a long search found no order that explains the call marked");
    size_t first = search->stuck;
    for (size_t shown = 0; first > 0 && shown < RELATED_SHOWN; first--)
        shown += is_related(&search->calls[first - 1], stuck, tags);
    for (size_t i = first; i < search->count; i++)
        if (i == search->stuck || is_related(&search->calls[i], stuck, tags))
            tell_call(text, i == search->stuck ? "=>" : "  ", &search->calls[i]);
    for (guint i = 0; i < tags->len; i++) {
        g_autofree char *state = model_describe(&search->stuck_model, tags->data[i]);
        g_string_append_printf(text, "\n  in the model at that point, %s", state);
    }
    return g_string_free(text, FALSE);
}

static int compare_ends(gconstpointer left, gconstpointer right)
{
    uint64_t a = end_of(left), b = end_of(right);
    return (a > b) - (a < b);
}

char *linear_check(const struct model *start, GArray *calls, const bool *seen)
{
    g_array_sort(calls, compare_ends);
    g_autofree uint8_t *placed = g_new0(uint8_t, calls->len + 1);
    g_autoptr(GArray) trail = g_array_new(FALSE, FALSE, sizeof(size_t));
    g_autoptr(GHashTable) tried = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    struct search search = {
        .calls = (const struct call *)(void *)calls->data,
        .count = calls->len,
        .seen = seen,
        .placed = placed,
        .trail = trail,
        .tried = tried,
        .stuck_model = *start,
    };
    return explore(&search, start, 0) ? NULL : account(&search);
}
