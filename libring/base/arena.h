/* arena.h: many small allocations that end together. An arena of all zeros is empty. */
#pragma once
#include <stddef.h>

struct arena {
    struct arena_block *blocks;
    char *next;
    size_t room;
};

/* Not zeroed, and aligned for any of our types. */
void *arena_alloc(struct arena *arena, size_t size);

/* Gives a large piece back at once. A small one stays until the end. */
void arena_release(struct arena *arena, void *piece);

void arena_clear(struct arena *arena);
