/*
 * marks.h: which of a partition's unsynced batches an op builds on, and how to do those again.
 *
 * A *mark* is a hash that names one fact: what a name leads to, an inode's links, a directory's
 * set of entries. An op says which marks it changes and which it builds on, and may leave a
 * *recipe* for its batch. The term keeps all that until the batch is on every copy's disk.
 */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct op;
struct term;

struct recipe {
    uint64_t id;
    GBytes *packed; /* means nothing to the engine */
    bool whole;     /* it includes all that its batch builds on */
};

/* A term's. All zeros is none. */
struct marks {
    GHashTable *newest;  /* mark -> its last change */
    GHashTable *batches; /* position -> struct batch */
    GQueue by_age;
    size_t recipe_bytes;
};

void marks_clear(struct marks *marks);

/* Was it changed by a batch that is not yet on disk? */
bool term_is_marked(struct term *term, uint64_t mark);

void op_marks(struct op *op, uint64_t mark);

/* The first is for a mark whose every change builds on the one before, so that the last will do. */
void op_builds_on(struct op *op, uint64_t mark);
void op_builds_on_all(struct op *op, uint64_t mark);

/* Takes `packed` over. */
void op_set_recipe(struct op *op, struct recipe recipe);

/* Adds a const struct recipe, good until the run ends, for each unsynced batch that the op builds
 * on, directly or not. Returns false if one has none, or if they are too large. */
bool op_list_recipes(struct op *op, size_t bytes_max, GPtrArray *out);
