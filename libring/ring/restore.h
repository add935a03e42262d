/* restore.h: what the map says of a restore from a backup. */
#pragma once
#include "ring/map.h"

/* The setting is there from a restore's start until the operator finishes it. Its value is
 * RESTORE_LOADED, or before that a text that tells the backup from any other. */
#define SETTING_RESTORE "restore"
#define RESTORE_LOADED "loaded"

/* Then nothing expires, and no stray or scheduled snapshot is deleted. */
static inline bool map_holds_deletions(const struct map *map)
{
    return map && map_setting(map, SETTING_RESTORE);
}

static inline bool map_is_loading(const struct map *map)
{
    return map_holds_deletions(map) &&
           !g_str_equal(map_setting(map, SETTING_RESTORE), RESTORE_LOADED);
}
