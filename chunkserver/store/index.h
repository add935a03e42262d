/*
 * index.h: one disk's part of the key-value store: rows of a few numbers, sorted by a kind and two
 * numbers. Changes stay in memory until a checkpoint. Only index_flush() waits.
 */
#pragma once
#include "base/env.h"

enum row_kind {
    /*                       key                 value */
    ROW_CHECKPOINT = 'C', /* 0, 0                address, used bytes, slices */
    ROW_DEAD = 'D',       /* address, 0          end address */
    ROW_LIVE = 'L',       /* address, 0          end address */
    ROW_PIECE = 'P',      /* slice, end offset   start offset, address of the record, CRC or 0 */
    ROW_SLICE = 'S',      /* slice's rank, 0     length, spare_from << 1 | damaged, order */
    ROW_EXPIRY = 'T',     /* wall time, slice */
    ROW_TOMBSTONE = 'X',  /* slice, 0            wall time, order's epoch and position */
};

#define ROW_VALUES 4

struct row {
    enum row_kind kind;
    uint64_t first, second;
    uint64_t values[ROW_VALUES];
};

struct index {
    struct env *env;
    uint64_t disk;
    struct overlay *fresh;  /* since the last freeze */
    struct overlay *frozen; /* on its way to the store */
};

void index_init(struct index *index, struct env *env, uint64_t disk);
void index_clear(struct index *index);

/* Fills in the values of the row with this key. Returns 0, -ENOENT or the store's error. */
int index_get(struct index *index, struct row *row);
void index_put(struct index *index, const struct row *row);
void index_delete(struct index *index, const struct row *row);

/* Rows of `from`'s kind, from its key on, whose first number is at most `last`. */
struct row_range {
    struct row from;
    uint64_t last;
    size_t limit;
    uint64_t enough; /* unless 0: stop after a row whose second number is at least this */
    bool flushed;    /* as of the last checkpoint */
};

/* Makes `rows` an array of the struct row in the range. */
int index_scan(struct index *index, const struct row_range *range, GArray *rows);

static inline GArray *rows_new(void)
{
    return g_array_new(FALSE, FALSE, sizeof(struct row));
}

static inline const struct row *rows_at(const GArray *rows, size_t i)
{
    return &g_array_index(rows, struct row, i);
}

size_t index_fresh_bytes(const struct index *index);
bool index_has_frozen(const struct index *index);

/* Sets the changes so far aside. There must be none that are frozen. */
void index_freeze(struct index *index);

/* Waits until the frozen changes are on disk. After an error they are still frozen. */
int index_flush(struct index *index);
