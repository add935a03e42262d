/* mount_table.c: what the text of /proc/PID/mountinfo says of one filesystem. */
#include <string.h>
#include <sys/sysmacros.h>

#include "fuse/proc/process.h"

enum { FIELD_ID, FIELD_PARENT, FIELD_DEVICE, FIELD_ROOT, FIELD_POINT, FIELD_OPTIONS, FIELDS };

/* One mount of the filesystem. */
struct window {
    char **fields;
    GPtrArray *covered;
};

static void window_free(void *item)
{
    struct window *window = item;
    g_ptr_array_unref(window->covered);
    g_free(window);
}

/* Gives the rest of the path, or NULL unless it is at or below the top. */
static const char *below(const char *top, const char *path)
{
    size_t length = g_str_equal(top, "/") ? 0 : strlen(top);
    return strncmp(top, path, length) == 0 && (!path[length] || path[length] == '/') ? path + length
                                                                                     : NULL;
}

static gboolean leads_to(gconstpointer item, gconstpointer path)
{
    const struct window *window = item;
    if (!g_str_has_prefix(window->fields[FIELD_OPTIONS], "rw") ||
        !below(window->fields[FIELD_ROOT], path))
        return false;
    for (guint i = 0; i < window->covered->len; i++)
        if (below(window->covered->pdata[i], path))
            return false;
    return true;
}

static GPtrArray *split_table(const char *text)
{
    GPtrArray *mounts = g_ptr_array_new_with_free_func((GDestroyNotify)g_strfreev);
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    for (char **line = lines; *line; line++) {
        g_auto(GStrv) fields = g_strsplit(*line, " ", FIELDS + 1);
        if (g_strv_length(fields) < FIELDS)
            continue;
        for (int i = FIELD_ROOT; i <= FIELD_POINT; i++) { /* A space, say, is \040. */
            g_autofree char *escaped = fields[i];
            fields[i] = g_strcompress(escaped);
        }
        g_ptr_array_add(mounts, g_steal_pointer(&fields));
    }
    return mounts;
}

static struct window *window_make(char **fields, const GPtrArray *mounts)
{
    struct window window = {fields, g_ptr_array_new_with_free_func(g_free)};
    for (guint i = 0; i < mounts->len; i++) {
        char **child = mounts->pdata[i];
        const char *rest = child != fields && g_str_equal(child[FIELD_PARENT], fields[FIELD_ID])
                               ? below(fields[FIELD_POINT], child[FIELD_POINT])
                               : NULL;
        if (rest)
            g_ptr_array_add(window.covered, g_build_filename(fields[FIELD_ROOT], rest, NULL));
    }
    return g_memdup2(&window, sizeof window);
}

GPtrArray *mount_table_covered(const char *text, dev_t device)
{
    g_autofree char *ours = g_strdup_printf("%u:%u", major(device), minor(device));
    g_autoptr(GPtrArray) mounts = split_table(text);
    g_autoptr(GPtrArray) windows = g_ptr_array_new_with_free_func(window_free);
    for (guint i = 0; i < mounts->len; i++) {
        char **fields = mounts->pdata[i];
        if (g_str_equal(fields[FIELD_DEVICE], ours))
            g_ptr_array_add(windows, window_make(fields, mounts));
    }

    GPtrArray *covered = g_ptr_array_new_with_free_func(g_free);
    for (guint i = 0; i < windows->len; i++) {
        const GPtrArray *paths = ((struct window *)windows->pdata[i])->covered;
        for (guint j = 0; j < paths->len; j++)
            if (!g_ptr_array_find_with_equal_func(windows, paths->pdata[j], leads_to, NULL))
                g_ptr_array_add(covered, g_strdup(paths->pdata[j]));
    }
    return covered;
}
