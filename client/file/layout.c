#include "client/file/layout.h"

#include "base/log.h"
#include "client/session/prefetch.h"
#include "slice/layout.h"

#define WINDOWS_PER_NODE 256
#define FRAGMENT_BYTES 512
#define FRAGMENT_GAP_BYTES (16 * KIB)
#define FRAGMENTS_SPAN_BYTES (256 * KIB)
#define READERS_MAX 8 /* extents that one read asks for at a time */

struct window {
    Pb__ExtentsReply *reply; /* without its Attr */
    GArray *extents;
    GBytes *content; /* the inline bytes, or NULL */
    uint64_t edition, file_size, weight_bytes;
};

static void window_clear(gpointer data)
{
    struct window *window = data;
    message_free(window->reply);
    g_array_unref(window->extents);
    g_clear_pointer(&window->content, g_bytes_unref);
}

static void window_unref(struct window *window)
{
    g_rc_box_release_full(window, window_clear);
}

typedef struct window layout_window;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(layout_window, window_unref)

uint64_t layout_edition(const Pb__Inode *inode)
{
    uint64_t marks[] = {inode->data_version, inode->size,      inode->mtime_sec,
                        inode->mtime_nsec,   inode->ctime_sec, inode->ctime_nsec};
    return checksum(marks, sizeof marks);
}

/* ---- Windows ---- */

static void forget_oldest(struct node *node)
{
    g_autoptr(layout_window) window = g_ptr_array_steal_index(node->windows, 0);
    node->files->kept_bytes -= window->weight_bytes;
}

void layout_forget(struct node *node)
{
    while (node->windows && node->windows->len)
        forget_oldest(node);
    g_clear_pointer(&node->windows, g_ptr_array_unref);
}

static void keep(struct node *node, struct window *window)
{
    if (node->edition != window->edition)
        layout_forget(node);
    if (!node->windows)
        node->windows = g_ptr_array_new();
    if (node->windows->len == WINDOWS_PER_NODE)
        forget_oldest(node);
    node->edition = window->edition;
    g_ptr_array_add(node->windows, g_rc_box_acquire(window));
    node->files->kept_bytes += window->weight_bytes;
    node_touch(node);
}

/* Takes the reply. Returns NULL unless it is well-formed and shows `offset`. */
static struct window *window_make(Pb__ExtentsReply *reply, const Pb__Attr *attr, uint64_t offset)
{
    g_autoptr(layout_window) window = g_rc_box_new0(struct window);
    window->reply = reply;
    window->extents = extent_list_new();
    if (!attr_inode(attr) || reply->from > offset || reply->to <= offset)
        return NULL;
    for (uint64_t i = 0, end = 0; i < reply->n_extents; i++) {
        struct extent extent;
        if (!extent_decode(reply->extents[i], &extent) || extent.offset < end)
            return NULL;
        g_array_append_val(window->extents, extent);
        window->weight_bytes += 128 + reply->extents[i]->parked.len;
        end = extent_end(extent);
    }
    window->content = attr->content.len ? g_bytes_new(attr->content.data, attr->content.len) : NULL;
    window->edition = layout_edition(attr->inode);
    window->file_size = attr->inode->size;
    window->weight_bytes += 512 + attr->content.len + 192 * reply->n_slices;
    message_free(g_steal_pointer(&reply->attr));
    return g_steal_pointer(&window);
}

void layout_take(struct files *files, const Pb__Attr *attr)
{
    Pb__ExtentsReply *reply = attr->has_content ? message_unpack(&pb__extents_reply__descriptor,
                                                                 span_of_field(attr->layout))
                                                : NULL;
    g_autoptr(layout_window) window = reply ? window_make(reply, attr, 0) : NULL;
    if (!window)
        return;
    struct node *node = node_acquire(files, attr->inode->ino);
    layout_forget(node);
    keep(node, window);
    node_unref(node);
}

static int get_window(struct node *node, uint64_t edition, uint64_t offset, struct window **out)
{
    Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
    request.ino = node->ino;
    request.from = offset;
    request.to = UINT64_MAX;
    request.takes_parked = true;
    for (guint i = 0; node->windows && node->edition == edition && i < node->windows->len; i++) {
        struct window *window = node->windows->pdata[i];
        if (window->reply->from > offset) {
            request.to = MIN(request.to, window->reply->from);
        } else if (offset < window->reply->to) {
            *out = g_rc_box_acquire(window);
            return 0;
        }
    }
    struct session_request call = {.method = &method_extents, .ino = node->ino, .body = &request};
    g_auto(rpc_reply) reply = {0};
    int error = session_call(node->files->client, &call, &reply);
    if (error)
        return error;
    Pb__ExtentsReply *answer = g_steal_pointer(&reply.body);
    const Pb__Inode *inode = attr_inode(answer->attr);
    uint64_t parent = inode && layout_is_short(inode) ? inode->parent : 0;
    *out = window_make(answer, answer->attr, offset);
    if (!*out)
        return -EPROTO;
    if (parent)
        prefetch_note_miss(node->files->client, parent);
    keep(node, *out);
    return 0;
}

int layout_settle(struct node *node, bool fsync)
{
    Pb__SettleFileRequest request = PB__SETTLE_FILE_REQUEST__INIT;
    request.ino = node->ino;
    request.fsync = fsync;
    Pb__Written before = node->written; /* A commit may overtake the answer. */
    bool was_unsynced = node->unsynced;
    struct session_request call = {
        .method = &method_settle_file, .ino = node->ino, .body = &request};
    g_auto(rpc_reply) reply = {0};
    int error = session_call(node->files->client, &call, &reply);
    if (error)
        return error;
    const Pb__Inode *inode = attr_inode(((Pb__SettleFileReply *)reply.body)->attr);
    if (inode)
        node->write_error = inode->write_error;
    if (inode && was_unsynced)
        node_check_loss(node, &before, inode, 0);
    return inode ? 0 : -EPROTO;
}

/* ---- Reading ---- */

void layout_fill(uint8_t *to, uint64_t offset, size_t size, struct span content)
{
    size_t copied = offset < content.size ? MIN(size, content.size - offset) : 0;
    if (copied)
        memcpy(to, content.data + offset, copied);
    memset(to + copied, 0, size - copied);
}

/* The bytes of a parked slice come with its extents. */
static int read_parked(const Pb__ExtentsReply *reply, struct extent wanted, uint8_t *to)
{
    for (size_t i = 0; i < reply->n_extents; i++) {
        const Pb__Extent *record = reply->extents[i];
        uint64_t skipped = wanted.slice_offset - record->slice_offset;
        if (record->slice == wanted.slice && skipped < record->parked.len &&
            wanted.size <= record->parked.len - skipped) {
            memcpy(to, record->parked.data + skipped, wanted.size);
            return 0;
        }
    }
    return -ERR_NO_COPY;
}

static int read_extent(struct files *files, const Pb__ExtentsReply *reply, struct extent extent,
                       uint8_t *to)
{
    struct slice_ref ref;
    return slice_ref_find(reply, extent.slice, &ref) == 0
               ? slice_read(files->client->slices, &ref, extent.slice_offset, to, extent.size)
               : read_parked(reply, extent, to);
}

int layout_read_page(struct files *files, const Pb__ExtentsReply *page, uint64_t from, uint64_t to,
                     uint8_t *bytes)
{
    layout_fill(bytes, from, to - from, span_of_field(page->attr->content));
    int error = 0;
    for (size_t i = 0; i < page->n_extents && !error; i++) {
        struct extent extent;
        if (!extent_decode(page->extents[i], &extent))
            return -EPROTO;
        extent = extent_clip(extent, from, to);
        if (extent.size)
            error = read_extent(files, page, extent, bytes + (extent.offset - from));
    }
    return error;
}

/* A range within one window, whose extents several fibers take in turn. */
struct gathering {
    struct files *files;
    const struct window *window;
    uint64_t from, to;
    uint8_t *bytes;
    guint next, end; /* of the window's extents */
    bool *done;      /* for each of those, or NULL */

    int error;
    uint64_t failed_slice;
};

static struct extent clipped_extent(const struct gathering *gathering, guint index)
{
    return extent_clip(extent_at(gathering->window->extents, index), gathering->from,
                       gathering->to);
}

/* A tiny extent, as scattered stores leave them. */
struct fragment {
    struct extent extent;
    guint index;
};

static int compare_fragments(const void *first, const void *second)
{
    const struct extent *a = first, *b = second;
    if (a->slice != b->slice)
        return a->slice < b->slice ? -1 : 1;
    return (a->slice_offset > b->slice_offset) - (a->slice_offset < b->slice_offset);
}

/* Reads the first fragment with those that lie near it in its slice. Returns how many, or 0. */
static guint gather_nearby(struct gathering *gathering, const struct fragment *fragments,
                           guint count)
{
    struct extent span = fragments[0].extent;
    guint taken = 1;
    for (; taken < count && span.size < FRAGMENTS_SPAN_BYTES; taken++) {
        struct extent next = fragments[taken].extent;
        if (next.slice != span.slice ||
            next.slice_offset > span.slice_offset + span.size + FRAGMENT_GAP_BYTES)
            break;
        span.size = MAX(span.size, next.slice_offset + next.size - span.slice_offset);
    }
    if (taken == 1)
        return 1;
    g_autofree uint8_t *bytes = g_malloc(span.size);
    if (read_extent(gathering->files, gathering->window->reply, span, bytes) != 0)
        return 0;
    for (guint i = 0; i < taken; i++) {
        struct extent extent = fragments[i].extent;
        memcpy(gathering->bytes + (extent.offset - gathering->from),
               bytes + (extent.slice_offset - span.slice_offset), extent.size);
        gathering->done[fragments[i].index] = true;
    }
    return taken;
}

/* What lies between them may be damaged or forbidden, so after a failure each is read alone. */
static void gather_fragments(struct gathering *gathering)
{
    g_autoptr(GArray) fragments = g_array_new(FALSE, FALSE, sizeof(struct fragment));
    for (guint i = gathering->next; i < gathering->end; i++) {
        struct fragment fragment = {clipped_extent(gathering, i), i};
        if (fragment.extent.size <= FRAGMENT_BYTES)
            g_array_append_val(fragments, fragment);
    }
    g_array_sort(fragments, compare_fragments);
    gathering->done = g_new0(bool, gathering->end);
    for (guint i = 0, taken = 1; i < fragments->len && taken; i += taken)
        taken = gather_nearby(gathering, &g_array_index(fragments, struct fragment, i),
                              fragments->len - i);
}

static void gather_extents(void *argument)
{
    struct gathering *gathering = argument;
    while (gathering->next < gathering->end && !gathering->error) {
        guint index = gathering->next++;
        if (gathering->done && gathering->done[index])
            continue;
        struct extent extent = clipped_extent(gathering, index);
        int error = read_extent(gathering->files, gathering->window->reply, extent,
                                gathering->bytes + (extent.offset - gathering->from));
        if (error && !gathering->error) {
            gathering->error = error;
            gathering->failed_slice = extent.slice;
        }
    }
}

static void fill_gap(const struct gathering *gathering, uint64_t from, uint64_t to)
{
    if (from < to)
        layout_fill(gathering->bytes + (from - gathering->from), from, to - from,
                    span_of_bytes(gathering->window->content));
}

static void gather(struct gathering *gathering)
{
    const GArray *extents = gathering->window->extents;
    gathering->next = gathering->end = extent_list_find(extents, gathering->from);
    uint64_t covered = gathering->from;
    for (; gathering->end < extents->len; gathering->end++) {
        struct extent extent = extent_at(extents, gathering->end);
        if (extent.offset >= gathering->to)
            break;
        fill_gap(gathering, covered, extent.offset);
        covered = extent_end(extent);
    }
    fill_gap(gathering, covered, gathering->to);

    if (gathering->end - gathering->next > READERS_MAX)
        gather_fragments(gathering);
    struct fiber_group helpers = {0};
    for (guint i = 1; i < MIN(gathering->end - gathering->next, READERS_MAX); i++)
        fiber_group_spawn(gathering->files->env, &helpers, gather_extents, gathering);
    gather_extents(gathering);
    fiber_group_join(gathering->files->env, &helpers);
    g_clear_pointer(&gathering->done, g_free);
}

/* The tries to read from one slice. It may have moved, been rewritten, or lost its tail. */
struct trouble {
    uint64_t deadline_ns;
    uint64_t slice;
    unsigned failures;
    bool settled;
};

/* Returns 0 when it is worth asking for the extents again. */
static int weigh_failure(struct node *node, struct trouble *trouble, uint64_t slice, int error)
{
    if (error == -EINTR || error == -ECANCELED)
        return error;
    layout_forget(node);
    if (trouble->slice != slice)
        *trouble = (struct trouble){.deadline_ns = trouble->deadline_ns, .slice = slice};
    if (!trouble->failures++)
        return env_now(node->files->env) < trouble->deadline_ns ? 0 : -ETIMEDOUT;
    if (error == -EHOSTUNREACH)
        return session_pause(node->files->client, trouble->deadline_ns);
    if (trouble->settled) {
        log_error(node->files->env,
                  "cannot read inode %" G_GUINT64_FORMAT ": no copy of slice %" G_GUINT64_FORMAT
                  " is good (%s); rfs fsck names the files",
                  node->ino, slice, g_strerror(-error));
        return -EIO;
    }
    int result = error == -ENODATA || error == -EIO ? layout_settle(node, false) : 0;
    trouble->settled = !result || error == -EIO;
    return result == -EAGAIN ? session_pause(node->files->client, trouble->deadline_ns) : result;
}

int layout_read(struct node *node, struct layout_read *read)
{
    struct trouble trouble = {.deadline_ns = session_deadline(node->files->client)};
    uint64_t end = read->offset + read->size, edition = read->edition;
    for (uint64_t at = read->offset; at < end;) {
        g_autoptr(layout_window) window = NULL;
        int error = get_window(node, edition, at, &window);
        if (error)
            return error;
        edition = window->edition;
        read->changed |= edition != read->edition;
        read->file_size = MIN(read->file_size, window->file_size);

        struct gathering gathering = {node->files, window, at, MIN(end, window->reply->to),
                                      read->to + (at - read->offset)};
        gather(&gathering);
        if (!gathering.error)
            at = gathering.to;
        else if ((error = weigh_failure(node, &trouble, gathering.failed_slice, gathering.error)))
            return error;
    }
    return 0;
}

/* ---- Seeking ---- */

/* Returns the first such offset in the window, or one at or past its end. */
static uint64_t seek_within(const struct window *window, uint64_t offset, bool data)
{
    const GArray *extents = window->extents;
    guint index = extent_list_find(extents, offset);
    if (data)
        return index < extents->len ? MAX(offset, extent_at(extents, index).offset)
                                    : window->reply->to;
    while (index < extents->len && extent_at(extents, index).offset <= offset)
        offset = extent_end(extent_at(extents, index++));
    return offset;
}

int64_t layout_seek(struct node *node, const Pb__Inode *inode, uint64_t offset, bool data)
{
    if (offset < inode->inline_size && data)
        return (int64_t)offset;
    offset = MAX(offset, inode->inline_size);
    if (!inode->extent_count && data)
        offset = inode->size;
    while (inode->extent_count && offset < inode->size) {
        g_autoptr(layout_window) window = NULL;
        int error = get_window(node, layout_edition(inode), offset, &window);
        if (error)
            return error;
        offset = seek_within(window, offset, data);
        if (offset < window->reply->to)
            break;
    }
    return (int64_t)MIN(offset, inode->size);
}
