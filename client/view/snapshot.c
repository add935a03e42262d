/* Reads a snapshot with the ordinary calls. Nothing in it changes, so nothing needs a lease. */
#include <fcntl.h>
#include <unistd.h>

#include "client/file/layout.h"
#include "client/session/attributes.h"
#include "client/session/cache.h"
#include "client/view/table.h"

#define KEPT_INODES 512
#define PAGE_ENTRIES 64

struct snapshot {
    struct view view;
    Pb__Inode *kept[KEPT_INODES]; /* from inode_share(), by the hash of their numbers */
};

static int ask(struct view *view, const struct rpc_method *method, uint64_t ino, const void *body,
               rpc_reply *reply)
{
    struct routed_request request = {
        .method = method,
        .partition = id_partition(ino),
        .body = body,
        .timeout_ns = view->base->config->call_timeout_ns,
        .snapshot = view->generation,
    };
    return router_call(view->base->router, &request, reply);
}

static Pb__Inode **slot_of(struct view *view, uint64_t ino)
{
    return &((struct snapshot *)view)->kept[hash_number(&ino) % KEPT_INODES];
}

static void keep(struct view *view, const Pb__Attr *attr)
{
    if (!attr || !attr->inode)
        return;
    Pb__Inode **slot = slot_of(view, attr->inode->ino);
    g_clear_pointer(slot, g_rc_box_release);
    *slot = inode_share(attr->inode);
}

/* What it gives lasts until the next wait. */
static int load(struct view *view, uint64_t ino, const Pb__Inode **out)
{
    Pb__Inode **slot = slot_of(view, ino);
    if (!*slot || (*slot)->ino != ino) {
        Pb__GetAttrRequest request = PB__GET_ATTR_REQUEST__INIT;
        request.ino = ino;
        g_auto(rpc_reply) reply = {0};
        int error = ask(view, &method_getattr, ino, &request, &reply);
        if (error)
            return error;
        keep(view, reply.body);
    }
    *out = *slot;
    return *slot && (*slot)->ino == ino ? 0 : -EPROTO;
}

static int snapshot_getattr(struct view *view, uint64_t ino, struct client_attr *out)
{
    const Pb__Inode *inode;
    int error = load(view, ino, &inode);
    if (!error)
        *out =
            (struct client_attr){attributes_stat(inode), ino == view->root ? ino : inode->parent};
    return error;
}

static int snapshot_readlink(struct view *view, uint64_t ino, GBytes **out)
{
    const Pb__Inode *inode;
    int error = load(view, ino, &inode);
    if (error || !S_ISLNK(inode->mode))
        return error ? error : -EINVAL;
    *out = g_bytes_new(inode->target.data, inode->target.len);
    return 0;
}

static int snapshot_xattrs(struct view *view, uint64_t ino, Pb__Xattrs **out)
{
    const Pb__Inode *inode;
    int error = load(view, ino, &inode);
    *out = NULL;
    if (error || !inode->xattr_count)
        return error;
    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    g_auto(rpc_reply) reply = {0};
    error = ask(view, &method_getxattrs, ino, &request, &reply);
    if (!error)
        *out = g_steal_pointer(&((Pb__GetXattrsReply *)reply.body)->xattrs);
    return error;
}

static int snapshot_lookup(struct view *view, uint64_t directory, struct span name,
                           struct client_entry *out)
{
    Pb__LookupRequest request = PB__LOOKUP_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    g_auto(rpc_reply) reply = {0};
    int error = ask(view, &method_lookup, directory, &request, &reply);
    if (error)
        return error;
    const Pb__Dirent *entry = ((const Pb__LookupReply *)reply.body)->entry;
    if (!entry || !entry->ino)
        return entry ? -ENOENT : -EPROTO;
    keep(view, entry->attr);
    *out = (struct client_entry){0};
    return snapshot_getattr(view, entry->ino, &out->attr);
}

static int snapshot_readdir(struct view *view, uint64_t directory, uint64_t after_cookie,
                            client_dirent_visitor *visit, void *context)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = directory;
    request.after_cookie = after_cookie;
    request.limit = PAGE_ENTRIES;
    request.with_attrs = true;
    g_auto(rpc_reply) reply = {0};
    int error = ask(view, &method_list, directory, &request, &reply);
    const Pb__Listing *listing = reply.body;
    for (size_t i = 0; !error && i < listing->n_entries; i++) {
        const Pb__Dirent *found = listing->entries[i];
        struct span name = span_of_field(found->name);
        struct client_dirent dirent = {name, found->ino, name_cookie(directory, name), found->type};
        struct client_entry entry = {0};
        if (attr_inode(found->attr)) {
            keep(view, found->attr);
            entry.attr = (struct client_attr){attributes_stat(found->attr->inode), directory};
            dirent.entry = &entry;
        }
        if (!visit(context, &dirent))
            break;
    }
    return error;
}

/* ---- Files ---- */

static int snapshot_open(struct view *view, struct view_file *file)
{
    if ((file->flags & O_ACCMODE) != O_RDONLY || (file->flags & O_TRUNC))
        return -EROFS;
    const Pb__Inode *inode;
    int error = load(view, file->handle.ino, &inode);
    return error || S_ISREG(inode->mode) ? error : S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

static const Pb__ExtentsReply *page_of(GBytes *window)
{
    return g_bytes_get_data(window, NULL);
}

/* Gives a reference to extents that tell of the offset. */
static int find_window(struct view *view, struct view_file *file, uint64_t offset, GBytes **out)
{
    if (!file->window || offset < page_of(file->window)->from ||
        offset >= page_of(file->window)->to) {
        Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
        request.ino = file->handle.ino;
        request.from = offset;
        request.to = UINT64_MAX;
        g_auto(rpc_reply) reply = {0};
        int error = ask(view, &method_extents, request.ino, &request, &reply);
        if (error)
            return error;
        Pb__ExtentsReply *page = reply.body;
        if (!attr_inode(page->attr) || page->from > offset || page->to <= offset)
            return -EPROTO;
        g_bytes_unref(file->window);
        file->window = g_bytes_new_with_free_func(page, sizeof *page, message_free, page);
        reply.body = NULL;
    }
    *out = g_bytes_ref(file->window);
    return 0;
}

static int read_window(struct view *view, const Pb__ExtentsReply *page, uint64_t from, uint64_t to,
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
            error =
                layout_read_extent(view->base->files, page, extent, bytes + (extent.offset - from));
    }
    return error;
}

/* Copies may have moved, so a failure counts only once the extents have been asked for again. */
static int read_range(struct view *view, struct view_file *file, uint64_t from, uint64_t to,
                      uint8_t *bytes)
{
    uint64_t deadline_ns = files_deadline(view->base->files);
    bool failed_before = false;
    while (from < to) {
        g_autoptr(GBytes) window = NULL;
        int error = find_window(view, file, from, &window);
        if (error)
            return error;
        uint64_t end = MIN(to, page_of(window)->to);
        error = read_window(view, page_of(window), from, end, bytes);
        if (!error) {
            bytes += end - from;
            from = end;
            failed_before = false;
            continue;
        }
        if (error == -EHOSTUNREACH)
            error = files_pause(view->base->files, deadline_ns);
        else if (error != -EINTR && error != -ECANCELED)
            error = failed_before ? -EIO : 0;
        failed_before = true;
        if (error)
            return error;
        g_clear_pointer(&file->window, g_bytes_unref);
    }
    return 0;
}

static int snapshot_read(struct view *view, struct view_file *file, uint64_t offset, size_t size,
                         GBytes **out)
{
    const Pb__Inode *inode;
    int error = load(view, file->handle.ino, &inode);
    if (error)
        return error;
    size = offset < inode->size ? MIN(size, inode->size - offset) : 0;
    g_autofree uint8_t *bytes = g_malloc(size + 1);
    error = read_range(view, file, offset, offset + size, bytes);
    if (!error)
        *out = g_bytes_new_take(g_steal_pointer(&bytes), size);
    return error;
}

/* Moves *offset to the first data or hole that the page shows, and says whether there is one. */
static bool seek_in_page(const Pb__ExtentsReply *page, uint64_t *offset, bool wants_data)
{
    uint64_t data_end = page->attr->inode->inline_size,
             data_start = *offset < data_end ? *offset : page->to;
    uint64_t hole = MAX(*offset, data_end);
    for (size_t i = 0; i < page->n_extents; i++) {
        const Pb__Extent *extent = page->extents[i];
        if (extent->offset + extent->size <= *offset)
            continue;
        data_start = MIN(data_start, MAX(extent->offset, *offset));
        if (extent->offset <= hole)
            hole = MAX(hole, extent->offset + extent->size);
    }
    *offset = wants_data ? data_start : hole;
    return *offset < page->to;
}

static int64_t snapshot_seek(struct view *view, struct view_file *file, uint64_t offset, int whence)
{
    const Pb__Inode *inode;
    int error = load(view, file->handle.ino, &inode);
    if (error || offset >= inode->size)
        return error ? error : -ENXIO;
    uint64_t size = inode->size;
    for (bool found = false; !found && offset < size;) {
        g_autoptr(GBytes) window = NULL;
        if ((error = find_window(view, file, offset, &window)))
            return error;
        found = seek_in_page(page_of(window), &offset, whence == SEEK_DATA);
    }
    return offset >= size && whence == SEEK_DATA ? -ENXIO : (int64_t)MIN(offset, size);
}

static int snapshot_flush(struct view *view, struct view_file *file)
{
    return 0;
}

static void snapshot_free(struct view *view)
{
    for (size_t i = 0; i < KEPT_INODES; i++)
        g_clear_pointer(&((struct snapshot *)view)->kept[i], g_rc_box_release);
}

struct client *snapshot_view(struct client *client, uint64_t tree, uint32_t generation)
{
    static const struct view_ops ops = {
        .lookup = snapshot_lookup,
        .readdir = snapshot_readdir,
        .getattr = snapshot_getattr,
        .readlink = snapshot_readlink,
        .xattrs = snapshot_xattrs,
        .open = snapshot_open,
        .read = snapshot_read,
        .seek = snapshot_seek,
        .flush = snapshot_flush,
        .free = snapshot_free,
    };
    struct snapshot *snapshot = g_new0(struct snapshot, 1);
    struct client *face = view_init(&snapshot->view, client, &ops, tree);
    snapshot->view.generation = generation;
    return face;
}
