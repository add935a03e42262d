/* identity.h: reads a thread's credentials from the text of its files in /proc. */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Are these the ids with which the thread uses files? `status` may be NULL. */
bool identity_acts_as(const char *status, uint32_t uid, uint32_t gid);

uint64_t identity_capabilities(const char *status);

/* Both are for g_free(). The ranges of a uid_map or gid_map, which may be NULL, are pairs of a
 * first id, as we know it, and a count. */
uint32_t *identity_groups(const char *status, size_t *count);
uint32_t *identity_ranges(const char *map, size_t *count);
