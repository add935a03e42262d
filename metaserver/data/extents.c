#include "metaserver/data/extents.h"

#include "format/inode.h"

/* An extent's key is where it ends, so that a scan from any offset meets first the one there. */
static struct key extent_key(uint64_t ino, uint64_t end)
{
    return key_numbered(KEY_INODE, ino, SUBKEY_EXTENT, end);
}

struct search {
    struct op *op;
    uint64_t to;
    size_t room;
    GArray *found;
    int error;
};

static bool collect(void *context, struct span key, struct span value)
{
    struct search *search = context;
    struct extent extent;
    if (!extent_decode(op_unpack(search->op, &pb__extent__descriptor, value), &extent)) {
        search->error = -EIO;
        return false;
    }
    if (extent.offset >= search->to)
        return false;
    g_array_append_val(search->found, extent);
    return --search->room > 0 && extent_end(extent) < search->to;
}

int extents_find(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to, size_t limit,
                 GArray *out)
{
    if (!inode->extent_count || from >= to || !limit)
        return 0;
    struct search search = {op, to, limit, out};

    /* Most files are one extent, whose key follows from their size. That is far cheaper to get. */
    struct key only = extent_key(inode->ino, inode->size);
    struct span value;
    if (inode->extent_count == 1 && from < inode->size && op_get(op, &only, &value) == 0) {
        collect(&search, key_span(&only), value);
        return search.error;
    }
    struct key first = extent_key(inode->ino, from + 1);
    struct key end = key_subkind_end(KEY_INODE, inode->ino, SUBKEY_EXTENT);
    int error = op_scan(op, &first, &end, collect, &search);
    return error ? error : search.error;
}

static void put(struct op *op, Pb__Inode *inode, struct extent extent)
{
    if (!extent.size)
        return;
    struct key key = extent_key(inode->ino, extent_end(extent));
    Pb__Extent record = extent_encode(extent);
    op_put_message(op, &key, &record);
    inode->extent_count++;
    inode->stored_bytes += extent.size;
    inode->reserved_bytes -=
        MIN(inode->reserved_bytes, inode_reserved_within(inode, extent.offset, extent_end(extent)));
}

static void drop(struct op *op, Pb__Inode *inode, struct extent extent)
{
    struct key key = extent_key(inode->ino, extent_end(extent));
    op_delete(op, &key);
    inode->extent_count--;
    inode->stored_bytes -= extent.size;
    inode->reserved_bytes += inode_reserved_within(inode, extent.offset, extent_end(extent));
}

static void cut(struct op *op, Pb__Inode *inode, struct extent extent, uint64_t from, uint64_t to,
                GArray *removed)
{
    drop(op, inode, extent);
    put(op, inode, extent_clip(extent, 0, from));
    put(op, inode, extent_clip(extent, to, UINT64_MAX));
    struct extent part = extent_clip(extent, from, to);
    g_array_append_val(removed, part);
}

int extents_remove(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t *to, size_t limit,
                   GArray *removed)
{
    size_t room = limit - MIN(limit, removed->len);
    g_autoptr(GArray) found = extent_list_new();
    int error = extents_find(op, inode, from, *to, room + 1, found);
    if (error)
        return error;
    if (found->len > room)
        *to = MAX(from, extent_at(found, room).offset);
    for (guint i = 0; i < MIN(found->len, room); i++)
        cut(op, inode, extent_at(found, i), from, *to, removed);
    return 0;
}

int extents_add(struct op *op, Pb__Inode *inode, struct extent extent)
{
    struct key key = extent_key(inode->ino, extent.offset);
    Pb__Extent *record = NULL;
    int error =
        inode->extent_count ? op_get_message(op, &key, &pb__extent__descriptor, &record) : -ENOENT;
    if (error && error != -ENOENT)
        return error;

    struct extent before;
    if (!error && extent_decode(record, &before) && extent_continues(before, extent)) {
        drop(op, inode, before);
        before.size += extent.size;
        extent = before;
    }
    put(op, inode, extent);
    return 0;
}

int extents_withdraw(struct op *op, Pb__Inode *inode, struct extent extent, GArray *out)
{
    g_autoptr(GArray) found = extent_list_new();
    int error = extents_find(op, inode, extent.offset, extent_end(extent), SIZE_MAX, found);
    for (guint i = 0; i < found->len && !error; i++) {
        struct extent now = extent_at(found, i);
        if (now.slice == extent.slice &&
            now.offset - now.slice_offset == extent.offset - extent.slice_offset)
            cut(op, inode, now, extent.offset, extent_end(extent), out);
    }
    return error;
}

/* ---- Inline bytes ---- */

/* Gives a copy to change, cut or padded to `size`. */
static int inline_load(struct op *op, const Pb__Inode *inode, size_t size, uint8_t **out)
{
    *out = op_alloc(op, size + 1);
    if (!inode->inline_size || !size)
        return 0;
    struct key key = key_plain(KEY_INODE, inode->ino, SUBKEY_INLINE);
    struct span stored;
    int error = op_get(op, &key, &stored);
    if (error)
        return error == -ENOENT ? -EIO : error;
    if (stored.size != inode->inline_size)
        return -EIO;
    memcpy(*out, stored.data, MIN(size, stored.size));
    return 0;
}

static void inline_save(struct op *op, Pb__Inode *inode, struct span bytes)
{
    struct key key = key_plain(KEY_INODE, inode->ino, SUBKEY_INLINE);
    if (bytes.size)
        op_put(op, &key, bytes);
    else
        op_delete(op, &key);
    inode->stored_bytes = inode->stored_bytes - inode->inline_size + bytes.size;
    inode->inline_size = bytes.size;
}

bool inline_takes(struct op *op, const Pb__Inode *inode, uint64_t end)
{
    return end <= MIN(op->engine->config->inline_bytes, INLINE_BYTES_MAX) &&
           !inode_reserved_within(inode, 0, end);
}

int inline_write(struct op *op, Pb__Inode *inode, uint64_t offset, struct span bytes)
{
    size_t size = MAX(inode->inline_size, offset + bytes.size);
    uint8_t *all;
    int error = inline_load(op, inode, size, &all);
    if (error)
        return error;
    memcpy(all + offset, bytes.data, bytes.size);
    inline_save(op, inode, span_of(all, size));
    return 0;
}

int inline_erase(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to)
{
    if (from >= MIN(to, inode->inline_size))
        return 0;
    size_t size = to >= inode->inline_size ? from : inode->inline_size;
    uint8_t *all;
    int error = inline_load(op, inode, size, &all);
    if (error)
        return error;
    if (to < size)
        memset(all + from, 0, to - from);
    inline_save(op, inode, span_of(all, size));
    return 0;
}
