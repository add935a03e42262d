/*
 * slices.h: the records of slices, within an op. A slice lives while it has a writer, an owner or a
 * loan. When it has none, saving it turns its copies into garbage. The record of a slice that is
 * borrowed from another partition (loans.h) has its owners here, and no copies.
 */
#pragma once
#include "metaserver/data/state.h"
#include "slice/layout.h"

Pb__Slice *slice_new(struct op *op, uint64_t id);
int slice_load(struct op *op, uint64_t id, Pb__Slice **out); /* or -ENOENT */
void slice_save(struct op *op, Pb__Slice *slice);

/* Visits up to `limit` records from the id *cursor on, and moves that past them: to 0 at the end.
 */
typedef void slice_visitor(struct op *op, Pb__Slice *slice, void *context);
int slices_page(struct op *op, uint64_t *cursor, size_t limit, slice_visitor *visit, void *context);

/* These change the record, which the caller then saves. */

void slice_seal(struct op *op, Pb__Slice *slice);
/* Counts the extent as one of the file's. */
void slice_hold(struct op *op, Pb__Slice *slice, uint64_t ino, struct extent extent);

void slice_set_loan(struct op *op, Pb__Slice *slice, uint64_t ticket, bool is_lent);
/* Asks for at least so many copies, 0 being the cluster's setting. Says whether that is a change.
 */
bool slice_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted);

enum holding slice_holding(const Pb__Slice *slice, uint64_t server);
void slice_set_holding(struct op *op, Pb__Slice *slice, uint64_t server, enum holding holding);

/* These load and save the records of all the extents' slices. Hold before letting go. */
int slices_hold(struct op *op, uint64_t ino, const GArray *extents);
int slices_let_go(struct op *op, uint64_t ino, const GArray *extents);

Pb__SliceGrant *slice_grant(struct op *op, const Pb__Slice *slice, enum token_right right);
struct slice_ref slice_make_ref(struct op *op, const Pb__Slice *slice, enum token_right right);

/* ---- writers.c ---- */

/* Places and records a slice for `writer`. Gives cell_place()'s errors. */
int writers_new_slice(struct op *op, const struct placement *placement, uint64_t writer,
                      Pb__Slice **out);

/* Does nothing unless the slice is `writer`'s. `unused` says that nothing was sent to it. */
int writers_seal(struct op *op, uint64_t id, uint64_t writer, bool unused);

/* ---- garbage.c ---- */

void garbage_add(struct op *op, uint64_t server, uint64_t slice);

/* A server that is to delete a slice must not be given a new copy of it. */
int garbage_has(struct op *op, uint64_t server, uint64_t slice, bool *out);

int garbage_note_stray(struct op *op, uint64_t server, uint64_t slice);
