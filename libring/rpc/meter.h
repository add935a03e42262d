/*
 * meter.h: counts and times the requests that a server answers, and serves method_activity. It
 * sends nothing by itself, and its memory is bounded.
 */
#pragma once
#include "rpc/rpc.h"

/* Becomes the rpc's observer. */
struct meter *meter_create(struct env *env, struct rpc *rpc);
void meter_destroy(struct meter *meter); /* after env_stop() */
