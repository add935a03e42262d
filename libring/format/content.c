#include "format/content.h"

#include "format/limits.h"

RPC_METHOD(allocate, 500, allocate_request, allocate_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(seal, 501, seal_request, empty, .role = ROLE_CLIENT);
RPC_METHOD(commit, 502, commit_request, commit_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(fallocate, 503, fallocate_request, fallocate_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(settle_file, 504, settle_file_request, settle_file_reply, .role = ROLE_CLIENT);
RPC_METHOD(extents, 505, extents_request, extents_reply, .role = ROLE_CLIENT);
RPC_METHOD(data_health, 506, empty, data_health, .role = ROLE_CLIENT);
RPC_METHOD(share, 510, share_request, share_reply, .role = ROLE_CLIENT, .once = true);
RPC_METHOD(borrow, 511, loans, empty, .role = ROLE_SERVER);
RPC_METHOD(give_back, 512, loans, empty, .role = ROLE_SERVER);
RPC_METHOD(loan_states, 513, loans, loan_states, .role = ROLE_SERVER);
RPC_METHOD(raise_copies, 515, loans, empty, .role = ROLE_SERVER);
RPC_METHOD(locate, 514, slice_ids, slice_records, .role = ROLE_ADMIN);

struct extent extent_clip(struct extent extent, uint64_t from, uint64_t to)
{
    from = MAX(from, extent.offset);
    to = MIN(to, extent_end(extent));
    if (from >= to)
        return (struct extent){0};
    return (struct extent){from, to - from, extent.slice,
                           extent.slice_offset + (from - extent.offset)};
}

bool extent_continues(struct extent extent, struct extent next)
{
    return extent_end(extent) == next.offset && extent.slice == next.slice &&
           extent.slice_offset + extent.size == next.slice_offset;
}

bool extent_decode(const Pb__Extent *record, struct extent *out)
{
    if (!record || !record->size || record->size > SLICE_BYTES_MAX ||
        record->offset > FILE_BYTES_MAX - record->size ||
        record->slice_offset > SLICE_BYTES_MAX - record->size)
        return false;
    *out = (struct extent){record->offset, record->size, record->slice, record->slice_offset};
    return true;
}

Pb__Extent extent_encode(struct extent extent)
{
    Pb__Extent record = PB__EXTENT__INIT;
    record.offset = extent.offset;
    record.size = extent.size;
    record.slice = extent.slice;
    record.slice_offset = extent.slice_offset;
    return record;
}

GArray *extent_list_new(void)
{
    return g_array_new(FALSE, FALSE, sizeof(struct extent));
}

guint extent_list_find(const GArray *list, uint64_t offset)
{
    guint low = 0, high = list->len;
    while (low < high) {
        guint middle = low + (high - low) / 2;
        if (extent_end(extent_at(list, middle)) > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

void extent_list_lay(GArray *list, struct extent extent)
{
    guint first = extent_list_find(list, extent.offset), last = first;
    while (last < list->len && extent_at(list, last).offset < extent_end(extent))
        last++;

    if (last > first) {
        struct extent head = extent_clip(extent_at(list, first), 0, extent.offset);
        struct extent tail = extent_clip(extent_at(list, last - 1), extent_end(extent), UINT64_MAX);
        g_array_remove_range(list, first, last - first);
        if (tail.size)
            g_array_insert_val(list, first, tail);
        if (head.size)
            g_array_insert_val(list, first++, head);
    }
    if (first > 0 && extent_continues(extent_at(list, first - 1), extent))
        g_array_index(list, struct extent, first - 1).size += extent.size;
    else
        g_array_insert_val(list, first, extent);
}
