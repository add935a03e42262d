#include "base/arena.h"

#include <glib.h>

#include "base/sanitizer.h"

/* With its links, the most that glibc serves from its per-thread cache. */
#define SHARED_BYTES 992
#define SMALL_BYTES_MAX 480

struct arena_block {
    struct arena_block *older, *newer;
};

/* Before each piece. */
struct tag {
    struct arena_block *own_block; /* NULL if it shares one */
};

static struct arena_block *add_block(struct arena *arena, size_t size)
{
    struct arena_block *block = g_malloc(sizeof *block + size);
    *block = (struct arena_block){arena->blocks, NULL};
    if (block->older)
        block->older->newer = block;
    return arena->blocks = block;
}

void *arena_alloc(struct arena *arena, size_t size)
{
    struct tag *tag;
    /* AddressSanitizer can only watch a piece that is a block of its own. */
    if (WITH_ASAN || size > SMALL_BYTES_MAX) {
        struct arena_block *block = add_block(arena, sizeof *tag + size);
        tag = (struct tag *)(block + 1);
        tag->own_block = block;
        return tag + 1;
    }
    size_t needed = sizeof *tag + (size + sizeof *tag - 1) / sizeof *tag * sizeof *tag;
    if (needed > arena->room) {
        arena->next = (char *)(add_block(arena, SHARED_BYTES) + 1);
        arena->room = SHARED_BYTES;
    }
    tag = (struct tag *)(void *)arena->next;
    tag->own_block = NULL;
    arena->next += needed;
    arena->room -= needed;
    return tag + 1;
}

void arena_release(struct arena *arena, void *piece)
{
    struct arena_block *block = piece ? ((struct tag *)piece - 1)->own_block : NULL;
    if (!block)
        return;
    if (block->older)
        block->older->newer = block->newer;
    *(block->newer ? &block->newer->older : &arena->blocks) = block->older;
    g_free(block);
}

void arena_clear(struct arena *arena)
{
    struct arena_block *block = arena->blocks;
    *arena = (struct arena){0};
    while (block) {
        struct arena_block *older = block->older;
        g_free(block);
        block = older;
    }
}
