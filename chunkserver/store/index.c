#include "chunkserver/store/index.h"

#include <errno.h>

#include "base/overlay.h"

enum { KIND_AT = 8, FIRST_AT = 9, SECOND_AT = 17, KEY_BYTES = 25 };

struct row_key {
    uint8_t bytes[KEY_BYTES + 1];
};

struct scan {
    GArray *rows;
    const struct row_range *range;
    int error;
};

void index_init(struct index *index, struct env *env, uint64_t disk)
{
    *index = (struct index){env, disk, overlay_create(), overlay_create()};
}

void index_clear(struct index *index)
{
    g_clear_pointer(&index->fresh, overlay_destroy);
    g_clear_pointer(&index->frozen, overlay_destroy);
}

static struct row_key key_of(const struct index *index, const struct row *row)
{
    struct row_key key = {0};
    put_big_endian(key.bytes, index->disk, 8);
    key.bytes[KIND_AT] = row->kind;
    put_big_endian(key.bytes + FIRST_AT, row->first, 8);
    put_big_endian(key.bytes + SECOND_AT, row->second, 8);
    return key;
}

/* Zeros at the end are not stored. */
static int decode_values(struct span value, struct row *row)
{
    if (value.size % 8 != 0 || value.size > sizeof row->values)
        return -EIO;
    for (size_t i = 0; i < ROW_VALUES; i++)
        row->values[i] = 8 * i < value.size ? get_big_endian(value.data + 8 * i, 8) : 0;
    return 0;
}

int index_get(struct index *index, struct row *row)
{
    struct row_key bytes = key_of(index, row);
    struct span key = span_of(bytes.bytes, KEY_BYTES), value;
    enum overlay_answer answer = overlay_get(index->fresh, key, &value);
    if (answer == OVERLAY_UNTOUCHED)
        answer = overlay_get(index->frozen, key, &value);
    if (answer != OVERLAY_UNTOUCHED)
        return answer == OVERLAY_PUT ? decode_values(value, row) : -ENOENT;

    g_autoptr(GBytes) stored = NULL;
    int error = index->env->ops->store_get(index->env, key, &stored);
    return error ? error : decode_values(span_of_bytes(stored), row);
}

void index_put(struct index *index, const struct row *row)
{
    uint8_t value[sizeof row->values];
    size_t size = 0;
    for (size_t i = 0; i < ROW_VALUES; i++) {
        put_big_endian(value + 8 * i, row->values[i], 8);
        if (row->values[i])
            size = 8 * (i + 1);
    }
    struct row_key key = key_of(index, row);
    overlay_put(index->fresh, span_of(key.bytes, KEY_BYTES), span_of(value, size));
}

void index_delete(struct index *index, const struct row *row)
{
    struct row_key key = key_of(index, row);
    overlay_delete(index->fresh, span_of(key.bytes, KEY_BYTES));
}

static bool collect(void *context, struct span key, struct span value)
{
    struct scan *scan = context;
    struct row row;
    scan->error = key.size == KEY_BYTES ? decode_values(value, &row) : -EIO;
    if (scan->error)
        return false;
    row.kind = key.data[KIND_AT];
    row.first = get_big_endian(key.data + FIRST_AT, 8);
    row.second = get_big_endian(key.data + SECOND_AT, 8);
    g_array_append_val(scan->rows, row);
    const struct row_range *range = scan->range;
    return scan->rows->len < range->limit && !(range->enough && row.second >= range->enough);
}

static int scan_store(void *argument, struct span from, struct span to, scan_visitor *visit,
                      void *context)
{
    struct index *index = argument;
    return index->env->ops->store_scan(index->env, from, to, visit, context);
}

static int scan_frozen(void *argument, struct span from, struct span to, scan_visitor *visit,
                       void *context)
{
    struct index *index = argument;
    return overlay_scan(index->frozen, scan_store, index, from, to, visit, context);
}

int index_scan(struct index *index, const struct row_range *range, GArray *rows)
{
    struct row_key first = key_of(index, &range->from);
    struct row_key last = key_of(index, &(struct row){range->from.kind, range->last, UINT64_MAX});
    struct span from = span_of(first.bytes, KEY_BYTES), to = span_of(last.bytes, KEY_BYTES + 1);
    struct scan scan = {rows, range};
    g_array_set_size(rows, 0);
    int error = range->flushed
                    ? scan_store(index, from, to, collect, &scan)
                    : overlay_scan(index->fresh, scan_frozen, index, from, to, collect, &scan);
    return error ? error : scan.error;
}

size_t index_fresh_bytes(const struct index *index)
{
    return overlay_bytes(index->fresh);
}

bool index_has_frozen(const struct index *index)
{
    return overlay_count(index->frozen) > 0;
}

void index_freeze(struct index *index)
{
    g_assert(!index_has_frozen(index));
    struct overlay *empty = index->frozen;
    index->frozen = index->fresh;
    index->fresh = empty;
}

int index_flush(struct index *index)
{
    int error = index->env->ops->store_write(index->env, index->frozen);
    if (!error)
        overlay_clear(index->frozen);
    return error;
}
