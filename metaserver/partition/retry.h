/* retry.h: the last reply of each client's slot, kept so that a request takes effect once. */
#pragma once
#include "format/namespace.h"
#include "metaserver/partition/op.h"

/* Serves method_cancel, and sweeps away the records of clients that are long gone. */
void retry_start(struct engine *engine);

bool retry_route_is_valid(const Pb__Route *route);

/* The record of the op's own request. It borrows `reply`. */
Pb__RetryRecord retry_record(const struct op *op, int result, struct span reply);

int retry_load(struct op *op, uint64_t client, uint32_t slot, Pb__RetryRecord **out); /* -ENOENT */
void retry_stage(struct op *op, uint64_t client, uint32_t slot, const Pb__RetryRecord *record);

/* Stages it unless the slot has this request's record, or a later one's. */
int retry_stage_if_newer(struct op *op, uint64_t client, uint32_t slot,
                         const Pb__RetryRecord *record);
