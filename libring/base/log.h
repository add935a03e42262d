/*
 * log.h: says what happened, once. A line that repeats is counted instead of printed, and so is a
 * flood of lines with one format; the count follows later. Control characters are escaped, so that
 * a file name cannot forge a line.
 */
#pragma once
#include "base/env.h"

void log_at(struct env *env, enum log_level level, const char *format, ...) G_GNUC_PRINTF(3, 4);

#define log_debug(env, ...) log_at(env, LOG_LEVEL_DEBUG, __VA_ARGS__)
#define log_info(env, ...) log_at(env, LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warning(env, ...) log_at(env, LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_error(env, ...) log_at(env, LOG_LEVEL_ERROR, __VA_ARGS__)

/* Debug lines are dropped unless this turns them on. */
void log_set_debug(struct env *env, bool enabled);

/* Returns `text` with backslashes, control characters and bad UTF-8 as \xNN. Free with g_free(). */
char *text_escape(struct span text);

/* For the scheduler: prints the counts that are due by then. Returns when the next is, or NEVER. */
uint64_t log_tell_counts(struct env *env, uint64_t due_by_ns);

/* For env.c. */
struct log_state *log_state_create(void);
void log_state_destroy(struct log_state *state);
