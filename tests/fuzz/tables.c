/* Reads the input as a table of LevelDB, as one of its logs, and as its list of tables. */
#include "host/tables.h"

static bool accept_record(void *context, struct span record)
{
    return true;
}

static void check_and_patch(const struct table *table, struct span file)
{
    g_autoptr(GArray) flaws = flaws_new();
    table_check(table, file, flaws);
    for (guint i = 0; i < flaws->len; i++) {
        const struct flaw *flaw = &g_array_index(flaws, struct flaw, i);
        g_autoptr(GBytes) patch = flaw_patch(flaw);
        g_assert(flaw->whole || flaw->offset + g_bytes_get_size(patch) <= file.size);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    g_array_unref(tables_list(text));
    g_assert(log_read(span_of(data, size), accept_record, NULL) <= size);

    g_autoptr(GBytes) bound = g_bytes_new("k", 1);
    check_and_patch(&(struct table){1, size, bound, bound}, span_of(data, size));
    return 0;
}
