#include "metaserver/data/extents.h"

#include "format/inode.h"

#define PAGE_EXTENTS 1024

/* Gives how much of the range is reserved, and how much is not, and has no extent. */
static int measure_holes(struct op *op, const Pb__Inode *inode, uint64_t from, uint64_t to,
                         uint64_t *reserved, uint64_t *unreserved)
{
    *reserved = inode_reserved_within(inode, from, to);
    *unreserved = to - from - *reserved;
    g_autoptr(GArray) found = extent_list_new();
    for (uint64_t at = from; at < to;) {
        g_array_set_size(found, 0);
        int error = extents_find(op, inode, at, to, PAGE_EXTENTS, found);
        if (error)
            return error;
        for (guint i = 0; i < found->len; i++) {
            struct extent part = extent_clip(extent_at(found, i), from, to);
            uint64_t within = inode_reserved_within(inode, part.offset, extent_end(part));
            *reserved -= within;
            *unreserved -= part.size - within;
        }
        at = found->len == PAGE_EXTENTS ? extent_end(extent_at(found, found->len - 1)) : to;
    }
    return 0;
}

/* Makes the range reserved or not. A bound at an even place begins a range. */
static void set_bounds(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to, bool reserved)
{
    uint64_t *bounds = op_alloc(op, (inode->n_reserved + 2) * sizeof *bounds);
    size_t count = 0, old = 0;
    while (old < inode->n_reserved && inode->reserved[old] < from)
        bounds[count++] = inode->reserved[old++];
    if (old % 2 != reserved)
        bounds[count++] = from;
    while (old < inode->n_reserved && inode->reserved[old] <= to)
        old++;
    if (old % 2 != reserved)
        bounds[count++] = to;
    while (old < inode->n_reserved)
        bounds[count++] = inode->reserved[old++];
    inode->reserved = bounds;
    inode->n_reserved = count;
}

/* Of too many ranges, the two that are nearest become one. */
static int join_nearest(struct op *op, Pb__Inode *inode)
{
    const uint64_t *bounds = inode->reserved;
    size_t best = 1;
    for (size_t i = 3; i + 1 < inode->n_reserved; i += 2)
        if (bounds[i + 1] - bounds[i] < bounds[best + 1] - bounds[best])
            best = i;
    uint64_t from = bounds[best], to = bounds[best + 1], reserved, unreserved;
    int error = measure_holes(op, inode, from, to, &reserved, &unreserved);
    set_bounds(op, inode, from, to, true);
    inode->reserved_bytes += unreserved;
    return error;
}

static bool has_too_many(const Pb__Inode *inode)
{
    return inode->n_reserved / 2 > RESERVED_RANGES_MAX;
}

int reserve_add(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to)
{
    uint64_t reserved, unreserved;
    int error = measure_holes(op, inode, from, to, &reserved, &unreserved);
    if (!error && unreserved) {
        set_bounds(op, inode, from, to, true);
        inode->reserved_bytes += unreserved;
    }
    return !error && has_too_many(inode) ? join_nearest(op, inode) : error;
}

int reserve_remove(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to)
{
    if (!inode_reserved_within(inode, from, to))
        return 0;
    uint64_t reserved = inode->reserved_bytes, unreserved;
    bool is_all = from <= inode->reserved[0] && to >= inode->reserved[inode->n_reserved - 1];
    int error = is_all ? 0 : measure_holes(op, inode, from, to, &reserved, &unreserved);
    Pb__Inode after = *inode;
    set_bounds(op, &after, from, to, false);
    after.reserved_bytes -= MIN(reserved, after.reserved_bytes);
    if (!has_too_many(&after)) /* or else the hole stays reserved */
        *inode = after;
    return error;
}
