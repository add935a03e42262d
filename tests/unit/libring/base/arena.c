#include "base/arena.h"

#include <criterion/criterion.h>
#include <glib.h>
#include <stdint.h>

Test(arena, pieces_keep_their_bytes_whatever_is_released)
{
    enum { PIECES = 2000 };
    struct {
        uint8_t *bytes;
        size_t size;
    } pieces[PIECES] = {0};
    struct arena arena = {0};
    g_autoptr(GRand) chance = g_rand_new_with_seed(1);
    for (int i = 0; i < PIECES; i++) {
        pieces[i].size = g_rand_int_range(chance, 0, i % 4 ? 64 : 2048);
        pieces[i].bytes = memset(arena_alloc(&arena, pieces[i].size), i, pieces[i].size);
        cr_assert_eq((uintptr_t)pieces[i].bytes % sizeof(uint64_t), 0);
        if (g_rand_boolean(chance)) {
            int chosen = g_rand_int_range(chance, 0, i + 1);
            arena_release(&arena, g_steal_pointer(&pieces[chosen].bytes));
        }
    }
    size_t wrong = 0;
    for (int i = 0; i < PIECES; i++)
        for (size_t at = 0; pieces[i].bytes && at < pieces[i].size; at++)
            wrong += pieces[i].bytes[at] != (uint8_t)i;
    cr_assert_eq(wrong, 0);
    arena_clear(&arena);
    cr_assert_null(arena.blocks);
}
