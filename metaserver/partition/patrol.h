/* patrol.h: visits the partitions that have some kind of work. With none, it costs nothing. */
#pragma once
#include "base/fiber.h"

struct patrol;

/* Runs in a fiber, never twice at once for one partition. Returns whether to come again. */
typedef bool patrol_visitor(void *context, uint32_t partition);

struct patrol *patrol_create(struct env *env, uint64_t period_ns, patrol_visitor *visit,
                             void *context);
/* Lets it visit all partitions at once, so that their batches travel together. */
void patrol_widen(struct patrol *patrol);
void patrol_destroy(struct patrol *patrol); /* after env_stop() */

/* Asks for a visit, which begins after this call and within about a period. Does not wait. */
void patrol_call(struct patrol *patrol, uint32_t partition);

/* Is any visit asked for, or under way? */
bool patrol_is_busy(const struct patrol *patrol);
