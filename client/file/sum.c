/*
 * The sum starts as that of a file of zeros, so holes cost nothing, and each extent and run of
 * inline bytes is laid over it. What no chunkserver can sum is read, with all of a read's patience.
 */
#include "client/file/sum.h"

#include <unistd.h>

#include "base/checksum.h"
#include "client/file/layout.h"
#include "slice/layout.h"

#define TRIES 8
#define ASKERS_MAX 16 /* extents that are summed at a time */
#define CHANGED (-EBUSY)

struct sum {
    struct client *client;
    struct client_file *file;
    uint64_t ino, length;
    int (*read)(struct sum *sum, uint64_t offset, size_t size, GBytes **out);

    uint64_t edition, size, crc;

    /* The extents at hand, which several fibers take in turn. */
    const Pb__ExtentsReply *page;
    GArray *extents;
    guint next;
    int error;
};

static void lay(struct sum *sum, uint64_t offset, uint64_t size, uint64_t crc)
{
    sum->crc ^= crc_difference(crc, size, sum->size - offset - size);
}

static void lay_inline(struct sum *sum, struct span content, uint64_t from, uint64_t to)
{
    to = MIN(to, content.size);
    if (from < to)
        lay(sum, from, to - from, crc_add(0, span_of(content.data + from, to - from)));
}

/* ---- One extent ---- */

static int read_edition(struct sum *sum, uint64_t offset, size_t size, GBytes **out)
{
    uint8_t *bytes = g_malloc(size);
    *out = g_bytes_new_take(bytes, size);
    struct layout_read read = {sum->edition, offset, size, bytes, .file_size = UINT64_MAX};
    int error = layout_read(open_file_of(sum->file)->node, &read);
    return !error && read.changed ? CHANGED : error;
}

static int read_unchanging(struct sum *sum, uint64_t offset, size_t size, GBytes **out)
{
    return client_read(sum->file, offset, size, out);
}

static int read_extent(struct sum *sum, struct extent extent, uint64_t *crc)
{
    *crc = 0;
    for (uint64_t at = extent.offset, size; at < extent_end(extent); at += size) {
        size = MIN(extent_end(extent) - at, CHUNK_IO_BYTES_MAX);
        g_autoptr(GBytes) got = NULL;
        int error = sum->read(sum, at, size, &got);
        if (error)
            return error;
        *crc = crc_add(*crc, span_of_bytes(got));
    }
    return 0;
}

static void lay_extents(void *argument)
{
    struct sum *sum = argument;
    while (sum->next < sum->extents->len && !sum->error) {
        struct extent extent = extent_at(sum->extents, sum->next++);
        uint64_t crc = 0;
        struct slice_ref ref;
        int error =
            slice_ref_find(sum->page, extent.slice, &ref)
                ?: slice_sum(sum->client->slices, &ref, extent.slice_offset, extent.size, &crc);
        if (error && error != -EINTR && error != -ECANCELED)
            error = read_extent(sum, extent, &crc);
        if (!error)
            lay(sum, extent.offset, extent.size, crc);
        else if (!sum->error)
            sum->error = error;
    }
}

/* ---- The file ---- */

static int lay_page(struct sum *sum, const Pb__ExtentsReply *page, uint64_t from, uint64_t to)
{
    struct span content = span_of_field(page->attr->content);
    g_autoptr(GArray) extents = extent_list_new();
    uint64_t covered = from;
    for (size_t i = 0; i < page->n_extents; i++) {
        struct extent extent;
        if (!extent_decode(page->extents[i], &extent))
            return -EPROTO;
        extent = extent_clip(extent, from, to);
        if (!extent.size)
            continue;
        if (extent.offset < covered)
            return -EPROTO;
        lay_inline(sum, content, covered, extent.offset);
        g_array_append_val(extents, extent);
        covered = extent_end(extent);
    }
    lay_inline(sum, content, covered, to);

    sum->page = page;
    sum->extents = extents;
    sum->next = 0;
    sum->error = 0;
    struct fiber_group helpers = {0};
    for (guint i = 1; i < MIN(extents->len, ASKERS_MAX); i++)
        fiber_group_spawn(sum->client->env, &helpers, lay_extents, sum);
    lay_extents(sum);
    fiber_group_join(sum->client->env, &helpers);
    return sum->error;
}

static void start(struct sum *sum, const Pb__Inode *inode)
{
    sum->edition = layout_edition(inode);
    sum->size = MIN(inode->size, sum->length);
    sum->crc = crc_add_zeros(0, sum->size);
}

static int sum_pages(struct sum *sum)
{
    Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
    request.ino = sum->ino;
    request.to = FILE_BYTES_MAX;
    request.takes_parked = true;
    struct session_request call = {.method = &method_extents, .ino = sum->ino, .body = &request};
    do {
        g_auto(rpc_reply) reply = {0};
        int error = session_call(sum->client, &call, &reply);
        if (error)
            return error;
        const Pb__ExtentsReply *page = reply.body;
        const Pb__Inode *inode = attr_inode(page->attr);
        if (!inode || page->from > request.from || page->to <= request.from)
            return -EPROTO;
        if (!request.from)
            start(sum, inode);
        if (layout_edition(inode) != sum->edition)
            return CHANGED;
        if ((error = lay_page(sum, page, request.from, MIN(page->to, sum->size))))
            return error;
        request.from = page->to;
    } while (request.from < sum->size);
    return 0;
}

int sum_snapshot(struct sum *sum)
{
    sum->read = read_unchanging;
    return sum_pages(sum);
}

int sum_by_reading(struct sum *sum)
{
    struct client_attr attr;
    int error = client_getattr(sum->client, sum->ino, &attr);
    if (error)
        return error;
    sum->size = MIN((uint64_t)attr.stat.st_size, sum->length);
    sum->crc = crc_add_zeros(0, sum->size);
    for (uint64_t at = 0; at < sum->size;) {
        int64_t data = client_seek(sum->file, at, SEEK_DATA);
        if (data < 0 || (uint64_t)data >= sum->size)
            return data < 0 && data != -ENXIO ? (int)data : 0;
        size_t size = MIN(sum->size - data, CHUNK_IO_BYTES_MAX);
        g_autoptr(GBytes) bytes = NULL;
        if ((error = client_read(sum->file, data, size, &bytes)) < 0)
            return error;
        if (g_bytes_get_size(bytes) != size)
            return CHANGED;
        lay(sum, data, size, crc_add(0, span_of_bytes(bytes)));
        at = data + size;
    }
    return 0;
}

int sum_live(struct sum *sum)
{
    sum->read = read_edition;
    g_auto(inode_view) view = {0};
    int error = files_flush_inode(sum->client->files, sum->ino);
    if (!error)
        error = session_inode(sum->client, sum->ino, true, &view);
    if (error || view.inode->extent_count)
        return error ? error : sum_pages(sum);
    start(sum, view.inode);
    lay_inline(sum, span_of_bytes(view.content), 0, sum->size);
    return 0;
}

int client_sum(struct client *client, uint64_t ino, uint64_t length, uint64_t *out)
{
    struct sum sum = {client, .ino = ino, .length = length};
    int error = client_open(client, ino, O_RDONLY, &sum.file, NULL);
    if (error)
        return error;
    error = CHANGED;
    for (int tries = 0; tries < TRIES && error == CHANGED; tries++)
        error = client->ops->sum(&sum);
    client_close(sum.file);
    if (!error)
        *out = sum.crc;
    return error;
}
