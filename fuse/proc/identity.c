/* identity.c: reads a thread's credentials from the text of its files in /proc. */
#include <string.h>

#include "fuse/proc/process.h"

enum { FS_ID_COLUMN = 3, MAP_COLUMNS = 3 };

/* Gives what follows the label, or "". */
static const char *after(const char *status, const char *label)
{
    const char *found = status ? strstr(status, label) : NULL;
    return found ? found + strlen(label) : "";
}

/* The decimal numbers with which the text begins. */
static GArray *numbers_of(const char *text)
{
    GArray *numbers = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (char *end; text; text = end) {
        uint32_t number = (uint32_t)g_ascii_strtoull(text, &end, 10);
        if (end == text)
            break;
        g_array_append_val(numbers, number);
    }
    return numbers;
}

static bool has_id(const char *status, const char *label, uint32_t id)
{
    g_autoptr(GArray) ids = numbers_of(after(status, label));
    return ids->len > FS_ID_COLUMN && g_array_index(ids, uint32_t, FS_ID_COLUMN) == id;
}

bool identity_acts_as(const char *status, uint32_t uid, uint32_t gid)
{
    return has_id(status, "\nUid:", uid) && has_id(status, "\nGid:", gid);
}

uint64_t identity_capabilities(const char *status)
{
    return g_ascii_strtoull(after(status, "\nCapEff:"), NULL, 16);
}

uint32_t *identity_groups(const char *status, size_t *count)
{
    g_autoptr(GArray) groups = numbers_of(after(status, "\nGroups:"));
    return g_array_steal(groups, count);
}

/* Each line of the map has the first id inside, the first as we know it, and a count. */
uint32_t *identity_ranges(const char *map, size_t *count)
{
    g_autoptr(GArray) numbers = numbers_of(map);
    uint32_t *ranges = g_new(uint32_t, numbers->len + 1);
    *count = 0;
    for (guint i = 0; i < numbers->len; i++)
        if (i % MAP_COLUMNS)
            ranges[(*count)++] = g_array_index(numbers, uint32_t, i);
    return ranges;
}
