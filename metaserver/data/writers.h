/* writers.h: gives out new slices, and seals them when their writers are done or dead. */
#pragma once
#include "metaserver/data/cells/cell.h"
#include "metaserver/data/state.h"

/* Places and records a slice for `writer`. Gives cell_place()'s errors. */
int writers_new_slice(struct op *op, const struct placement *placement, uint64_t writer,
                      Pb__Slice **out);

/* Does nothing unless the slice is `writer`'s. */
int writers_seal(struct op *op, uint64_t slice, uint64_t writer);
