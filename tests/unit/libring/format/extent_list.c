#include "tests/unit/support/files.h"

enum { FILE_BYTES = 200 };

/* Where one byte of the file is; a slice of 0 is a hole. */
struct place {
    uint64_t slice, offset;
};

static void expect_list_is(const GArray *list, const struct place *model)
{
    struct place found[FILE_BYTES] = {0};
    for (guint i = 0; i < list->len; i++) {
        struct extent extent = extent_at(list, i);
        cr_assert(extent.size > 0);
        cr_assert(i == 0 || extent_end(extent_at(list, i - 1)) <= extent.offset);
        cr_assert_eq(extent_list_find(list, extent_end(extent) - 1), i);
        for (uint64_t at = 0; at < extent.size; at++)
            found[extent.offset + at] = (struct place){extent.slice, extent.slice_offset + at};
    }
    cr_assert(memcmp(found, model, sizeof found) == 0);
}

Test(extent_list, agrees_with_an_array_of_bytes)
{
    for (uint64_t seed = 0; seed < 100; seed++) {
        struct rng rng = {seed};
        g_autoptr(GArray) list = extent_list_new();
        struct place model[FILE_BYTES] = {0};
        for (int step = 0; step < 40; step++) {
            uint64_t offset = rng_below(&rng, FILE_BYTES);
            struct extent extent = {offset, rng_between(&rng, 1, MIN(40, FILE_BYTES - offset)),
                                    rng_between(&rng, 1, 2), offset + rng_below(&rng, 2)};
            extent_list_lay(list, extent);
            for (uint64_t at = 0; at < extent.size; at++)
                model[offset + at] = (struct place){extent.slice, extent.slice_offset + at};
            expect_list_is(list, model);
        }
    }
}

Test(extent_list, writes_in_sequence_make_one_extent)
{
    g_autoptr(GArray) list = extent_list_new();
    for (uint64_t at = 0; at < 100; at += 10)
        extent_list_lay(list, (struct extent){1000 + at, 10, 7, at});
    cr_assert_eq(list->len, 1);
    cr_assert_eq(extent_at(list, 0).size, 100);
}

Test(extent_list, refuses_an_extent_beyond_the_limits)
{
    const struct extent bad[] = {
        {0, 0, 1, 0},
        {FILE_BYTES_MAX, 1, 1, 0},
        {UINT64_MAX, 2, 1, 0},
        {0, SLICE_BYTES_MAX + 1, 1, 0},
        {0, 2, 1, SLICE_BYTES_MAX - 1},
        {0, 2, 1, UINT64_MAX},
    };
    struct extent decoded;
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++) {
        Pb__Extent record = extent_encode(bad[i]);
        cr_assert_not(extent_decode(&record, &decoded));
    }
    Pb__Extent last = extent_encode((struct extent){FILE_BYTES_MAX - 1, 1, 1, SLICE_BYTES_MAX - 1});
    cr_assert(extent_decode(&last, &decoded));
}
