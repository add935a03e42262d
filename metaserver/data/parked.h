/*
 * parked.h: a *parked* slice has a record, and extents point into it as into any other. But its
 * bytes came with their commits, and lie in the partition until upkeep/unpark.c has put them on
 * chunkservers. Its holders are all partial until then.
 */
#pragma once
#include "metaserver/data/state.h"

/* Gives the slice for the commit's bytes, and may change `inode`. Or gives -ERR_NOT_INLINE. */
int parked_choose(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                  Pb__Slice **out);

/* These change the record, which the caller then saves. */
int parked_append(struct op *op, Pb__Slice *slice, struct span bytes, bool seal);
/* Deletes the bytes, and makes it an ordinary slice. */
int parked_drop(struct op *op, Pb__Slice *slice);

/* Gives -EIO if some of those bytes are lost. */
int parked_read(struct op *op, const Pb__Slice *slice, uint64_t offset, size_t size, uint8_t *to);

/* Puts their bytes into the reply's parked extents. To keep it small, it may be made to begin as
 * late as `from`, and to end sooner. One whose bytes are lost gets none. */
int parked_attach(struct op *op, uint64_t from, Pb__ExtentsReply *reply);

/* For a caller who needs a slice on chunkservers: has the op wait for that. Gives -EIO if it can
 * never be moved. */
int parked_await(struct op *op, const Pb__Slice *slice);
/* The same, if any of the reply's extents is parked. */
int parked_await_extents(struct op *op, const Pb__ExtentsReply *reply);

/* Should even the slices that may still grow be moved now? */
int parked_is_urgent(struct op *op, bool *out);
