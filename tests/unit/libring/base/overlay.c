#include <criterion/criterion.h>

#include "base/overlay.h"
#include "sim/env/rng.h"

enum { KEYS = 40, ABSENT = -1 };

static int scan_below(void *below, struct span from, struct span to, scan_visitor *visit,
                      void *context)
{
    return overlay_scan(below, NULL, NULL, from, to, visit, context);
}

struct seen {
    GByteArray *pairs;
    size_t wanted;
};

static bool note_pair(void *context, struct span key, struct span value)
{
    struct seen *seen = context;
    g_byte_array_append(seen->pairs, key.data, 1);
    g_byte_array_append(seen->pairs, value.data, 1);
    return seen->pairs->len < 2 * seen->wanted;
}

static void scribble(struct rng *rng, struct overlay *overlay, int *model)
{
    for (uint64_t left = rng_below(rng, KEYS); left; left--) {
        uint8_t key = rng_below(rng, KEYS), value = rng_next(rng);
        model[key] = rng_chance(rng, 0.3) ? ABSENT : value;
        if (model[key] == ABSENT)
            overlay_delete(overlay, span_of(&key, 1));
        else
            overlay_put(overlay, span_of(&key, 1), span_of(&value, 1));
    }
}

Test(overlay, a_scan_of_two_layers_agrees_with_an_array)
{
    for (uint64_t seed = 0; seed < 2000; seed++) {
        struct rng rng = {seed};
        int model[KEYS];
        memset(model, ABSENT, sizeof model);
        struct overlay *below = overlay_create(), *above = overlay_create();
        scribble(&rng, below, model);
        scribble(&rng, above, model);

        uint8_t from = rng_below(&rng, KEYS), to = rng_between(&rng, from, KEYS);
        g_autoptr(GByteArray) got = g_byte_array_new();
        g_autoptr(GByteArray) expected = g_byte_array_new();
        struct seen seen = {got, rng_between(&rng, 1, KEYS)};
        overlay_scan(above, scan_below, below, span_of(&from, 1), span_of(&to, 1), note_pair,
                     &seen);
        for (uint8_t key = from; key < to && expected->len < 2 * seen.wanted; key++)
            if (model[key] != ABSENT)
                g_byte_array_append(expected, (uint8_t[]){key, model[key]}, 2);
        cr_assert(span_equal(span_of(got->data, got->len), span_of(expected->data, expected->len)),
                  "seed %d", (int)seed);
        overlay_destroy(below);
        overlay_destroy(above);
    }
}

Test(overlay, values_that_grow_shrink_and_go_are_found_as_last_put)
{
    enum { MANY = 200, UNTOUCHED = -2 };
    uint8_t bytes[MANY + 64];
    int sizes[MANY];
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)i;
    for (size_t i = 0; i < MANY; i++)
        sizes[i] = UNTOUCHED;

    struct rng rng = {1};
    struct overlay *overlay = overlay_create();
    for (int step = 0; step < 20000; step++) {
        uint8_t key = rng_below(&rng, MANY);
        struct span value = {0};
        enum overlay_answer answer = overlay_get(overlay, span_of(&key, 1), &value);
        if (sizes[key] >= 0)
            cr_assert(answer == OVERLAY_PUT && span_equal(value, span_of(bytes + key, sizes[key])));
        else
            cr_assert_eq(answer, sizes[key] == ABSENT ? OVERLAY_DELETED : OVERLAY_UNTOUCHED);

        sizes[key] = (int)rng_below(&rng, 40) + UNTOUCHED;
        if (sizes[key] == UNTOUCHED)
            overlay_forget(overlay, span_of(&key, 1));
        else if (sizes[key] == ABSENT)
            overlay_delete(overlay, span_of(&key, 1));
        else
            overlay_put(overlay, span_of(&key, 1), span_of(bytes + key, sizes[key]));
    }
    for (int i = 0; i < MANY; i++)
        overlay_forget(overlay, span_of(bytes + i, 1));
    cr_assert_eq(overlay_bytes(overlay), 0);
    overlay_destroy(overlay);
}
