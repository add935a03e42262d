/*
 * progress.h: says on standard error how far a long command is. A terminal gets one line that is
 * rewritten; anything else gets a line every five seconds, and so none from a short run.
 */
#pragma once
#include "base/env.h"

/* Start with {env}. */
struct progress {
    struct env *env;
    uint64_t next_ns; /* 0 before the first call */
    bool on_terminal;
};

/* Cheap enough to call at every step. The text must need no escaping. */
void progress_show(struct progress *progress, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Clears the line. Call it before printing anything else. */
void progress_end(struct progress *progress);
