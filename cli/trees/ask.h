/* ask.h: what the commands that ask a mount share. They have their user's rights, and need no key.
 */
#pragma once

#include "cli/cli.h"
#include "client/io/control.h"

/* Returns a descriptor to ask through, or a negative errno. */
int ask_open(const char *path);
/* Opens the path for reading, and asks. `out` may be NULL. Returns 0 or a negative errno. */
int ask(const char *path, const Pb__ControlRequest *request, Pb__ControlReply **out);

/* Prints "rfs: cannot ACTION PATH: why", in this folder's words for the error. Returns
 * EXIT_FAILURE, or EXIT_SUCCESS for no error. */
int ask_outcome(const char *action, const char *path, int error);
/* The same, for what only the owner may do. */
int ask_owner_outcome(const char *action, const char *path, int error);

/* Gives every account that the user may see, as Pb__Account, or NULL and the error. */
GPtrArray *ask_usage(const char *path, int *error);
/* A tree's path within the filesystem, or NULL if it has none that the user may see. */
char *ask_tree_path(const char *path, uint64_t tree);

/* Whole seconds, from one up. Returns false for anything else. */
bool parse_seconds(const char *text, uint64_t *seconds);
/* "2026-12-25T09:00:00Z", and "1h". For g_free(). */
char *time_text(int64_t seconds);
char *period_text(uint64_t seconds);
/* A name for what is made now, such as "PREFIX20261225-090000.123". */
char *name_by_time(const char *prefix);

static inline char *text_of_field(ProtobufCBinaryData field)
{
    return g_strndup(field.len ? (const char *)field.data : "", field.len);
}
