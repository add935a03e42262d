/*
 * garbage.h: copies to delete. A chunkserver is told to delete only what is listed here, and only
 * once the list is on every in-sync disk. Each server has a list of its own, which waits for it.
 *
 * A *stray* is a copy of a slice that has no record. A power cut leaves those; but so does a mix-up
 * of stores, so a stray becomes garbage only after the configured grace.
 */
#pragma once
#include "metaserver/data/state.h"

void garbage_add(struct op *op, uint64_t server, uint64_t slice);

/* A server that is to delete a slice must not be given a new copy of it. */
int garbage_has(struct op *op, uint64_t server, uint64_t slice, bool *out);

int garbage_note_stray(struct op *op, uint64_t server, uint64_t slice);
