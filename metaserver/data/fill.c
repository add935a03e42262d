/* The bytes of files that are made many at a time: inline, or one after another in one slice. */
#include "metaserver/data/extents.h"
#include "metaserver/data/slices.h"

int content_begin_fill(struct op *op, uint64_t slice, struct content_fill *out)
{
    *out = (struct content_fill){0};
    if (!slice)
        return 0;
    int error = slice_load(op, slice, &out->slice);
    if (error)
        return error == -ENOENT ? -ERR_NOT_WRITER : error;
    if (!out->slice->writer || out->slice->writer != op->route->client)
        return -ERR_NOT_WRITER;
    return slice_is_used(out->slice) ? -EINVAL : 0;
}

int content_fill(struct op *op, struct content_fill *fill, Pb__Inode *inode, uint64_t size,
                 struct span inline_bytes)
{
    if (inline_bytes.size ? inline_bytes.size != size
                          : size && (!fill->slice || size > SLICE_BYTES_MAX - fill->offset))
        return -EINVAL;
    struct extent extent = {0, size, fill->slice ? fill->slice->id : 0, fill->offset};
    fill->offset += size - inline_bytes.size;
    if (!inode || !size)
        return 0;
    inode->size = size;
    inode->data_version = 1;
    if (inline_bytes.size)
        return inline_takes(op, inode, size) ? inline_write(op, inode, 0, inline_bytes)
                                             : -ERR_NOT_INLINE;
    layout_set_wanted(fill->slice, inode->copies);
    slice_hold(op, fill->slice, inode->ino, extent);
    return extents_add(op, inode, extent);
}

void content_end_fill(struct op *op, struct content_fill *fill)
{
    if (!fill->slice)
        return;
    slice_seal(op, fill->slice);
    slice_save(op, fill->slice);
}
