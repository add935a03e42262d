/* activity.h: asks a server what it has been doing. rpc/meter.h answers. */
#pragma once
#include "format/activity.pb-c.h"
#include "format/method.h"

extern const struct rpc_method method_activity;

enum { LATENCY_BUCKETS = 20 };

/* The longest time in each bucket. The last is NEVER. */
extern const uint64_t latency_bounds_ns[LATENCY_BUCKETS];
