/* Reads the input as a table of LevelDB, as one of its logs, and as its list of tables. */
#include "host/tables.h"

#include <isa-l/crc.h>

#define INDEX_BYTES_MAX 127 /* so that its size is one byte of the footer */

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

/* No mutation gets a checksum right. The input's last byte says how the index is compressed. */
static GBytes *table_with_index(const uint8_t *data, size_t size)
{
    const size_t index_at = 64, footer_bytes = 48, bytes = index_at + size + 4 + footer_bytes;
    g_autoptr(GBytes) empty = flaw_patch(&(struct flaw){.bytes = bytes, .whole = true});
    uint8_t *file = g_memdup2(g_bytes_get_data(empty, NULL), bytes);
    memcpy(file + index_at, data, size);
    uint32_t crc = ~crc32_iscsi(file + index_at, (int)size, UINT32_MAX);
    crc = GUINT32_TO_LE((crc >> 15 | crc << 17) + 0xa282ead8);
    memcpy(file + index_at + size, &crc, sizeof crc);
    const uint8_t blocks[] = {index_at - 9, 4, index_at, size - 1};
    memcpy(file + bytes - footer_bytes, blocks, sizeof blocks);
    return g_bytes_new_take(file, bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    g_array_unref(tables_list(text));
    g_assert(log_read(span_of(data, size), accept_record, NULL) <= size);

    g_autoptr(GBytes) bound = g_bytes_new("k", 1);
    check_and_patch(&(struct table){1, size, bound, bound}, span_of(data, size));
    if (size && size <= INDEX_BYTES_MAX) {
        g_autoptr(GBytes) file = table_with_index(data, size);
        check_and_patch(&(struct table){1, g_bytes_get_size(file), bound, bound},
                        span_of_bytes(file));
    }
    return 0;
}
