/* number.h: a number in a file, which workers raise under a lock. */
#pragma once
#include "sim/workload/activity.h"

struct number {
    uint64_t offset;      /* in the file: within the inline limit, or beyond it */
    uint64_t sure, tried; /* the highest that was stored with success, and that was written */
};

static inline struct number number_draw(struct run *run)
{
    return (struct number){.offset = RNG_PICK(&run->rng, 0, 10000)};
}

static inline int number_write(const struct number *number, struct client_file *file,
                               uint64_t value)
{
    uint8_t bytes[sizeof value];
    put_big_endian(bytes, value, sizeof bytes);
    return client_write(file, number->offset, span_of(bytes, sizeof bytes));
}

/* Fails the run, naming the `fault`, unless what was read is at least `least` and was written. */
static inline void number_check(const struct number *number, struct worker *worker, uint64_t read,
                                uint64_t least, const char *fault)
{
    if (read < least || read > number->tried)
        run_fail(worker->run, "%s: %s read %" PRIu64 ", and not %" PRIu64 " to %" PRIu64, fault,
                 worker->name, read, least, number->tried);
}
