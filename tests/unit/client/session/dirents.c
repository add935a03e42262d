#include <criterion/criterion.h>

#include "client/session/dirents.h"
#include "format/ids.h"
#include "sim/env/rng.h"

enum { DIRECTORY = 9, NAMES = 200 };

Test(dirents, pages_give_each_covered_name_once_and_in_order)
{
    for (uint64_t seed = 1; seed <= 20; seed++) {
        struct rng rng = {seed};
        struct dirents *dirents = dirents_create(DIRECTORY);
        dirents->known_through = seed % 2 ? COOKIE_END : rng_next(&rng) >> 1;
        uint64_t inos[NAMES] = {0};
        for (size_t i = 0; i < 1000; i++) {
            uint8_t name = (uint8_t)rng_below(&rng, NAMES);
            inos[name] = rng_below(&rng, 3);
            dirents_set(dirents, span_of(&name, 1), inos[name], 0);
        }

        g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(g_free);
        uint64_t cookie = 0, listed[NAMES] = {0};
        bool at_end = false;
        do {
            g_ptr_array_set_size(records, 0);
            at_end = dirents_copy(dirents, cookie, rng_between(&rng, 1, 30), records);
            for (guint i = 0; i < records->len; i++) {
                const struct dirent_record *record = records->pdata[i];
                cr_assert_gt(record->cookie, cookie);
                cookie = record->cookie;
                listed[record->name.data[0]] = record->ino;
            }
        } while (!at_end && records->len);

        cr_assert_eq(at_end, dirents->known_through == COOKIE_END);
        for (size_t i = 0; i < NAMES; i++) {
            uint8_t name = (uint8_t)i;
            bool covered = name_cookie(DIRECTORY, span_of(&name, 1)) <= dirents->known_through;
            cr_assert_eq(listed[i], covered ? inos[i] : 0);
            cr_assert_eq(dirents_rule_out(dirents, span_of(&name, 1)), covered && !inos[i]);
        }
        dirents_destroy(dirents);
    }
}
