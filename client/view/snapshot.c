/* Reads a snapshot with the ordinary calls. Nothing in it changes, so nothing needs a lease. */
#include <unistd.h>

#include "client/file/layout.h"
#include "client/file/sum.h"
#include "client/live/live.h"
#include "client/session/attributes.h"
#include "client/session/cache.h"
#include "client/session/lock_sets.h"
#include "client/trees/trees.h"
#include "client/view/base.h"

#define KEPT_INODES 512
#define PAGE_ENTRIES 64

struct snapshot {
    struct view view;
    Pb__Inode *kept[KEPT_INODES]; /* from inode_share(), by the hash of their numbers */
};

static int ask(struct client *client, const struct rpc_method *method, uint64_t ino,
               const void *body, rpc_reply *reply)
{
    return session_ask(client->router, client->generation, method, id_partition(ino), body, reply);
}

static Pb__Inode **slot_of(struct client *client, uint64_t ino)
{
    return &((struct snapshot *)client)->kept[hash_number(&ino) % KEPT_INODES];
}

static void keep(struct client *client, const Pb__Attr *attr)
{
    if (!attr || !attr->inode)
        return;
    Pb__Inode **slot = slot_of(client, attr->inode->ino);
    g_clear_pointer(slot, g_rc_box_release);
    *slot = inode_share(attr->inode);
}

/* What it gives lasts until the next wait. */
static int load(struct client *client, uint64_t ino, const Pb__Inode **out)
{
    Pb__Inode **slot = slot_of(client, ino);
    if (!*slot || (*slot)->ino != ino) {
        Pb__GetAttrRequest request = PB__GET_ATTR_REQUEST__INIT;
        request.ino = ino;
        g_auto(rpc_reply) reply = {0};
        int error = ask(client, &method_getattr, ino, &request, &reply);
        if (error)
            return error;
        keep(client, reply.body);
    }
    *out = *slot;
    return *slot && (*slot)->ino == ino ? 0 : -EPROTO;
}

static int snapshot_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    const Pb__Inode *inode;
    int error = load(client, ino, &inode);
    if (!error)
        *out =
            (struct client_attr){attributes_stat(inode), ino == client->root ? ino : inode->parent};
    return error;
}

static int snapshot_readlink(struct client *client, uint64_t ino, GBytes **out)
{
    const Pb__Inode *inode;
    int error = load(client, ino, &inode);
    if (error || !S_ISLNK(inode->mode))
        return error ? error : -EINVAL;
    *out = g_bytes_new(inode->target.data, inode->target.len);
    return 0;
}

static int snapshot_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read,
                                void *context)
{
    const Pb__Inode *inode;
    int error = load(client, ino, &inode);
    if (error || !inode->xattr_count)
        return error ? error : read(context, inode, NULL);
    g_auto(inode_view) view = {g_rc_box_acquire((Pb__Inode *)inode)};
    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    g_auto(rpc_reply) reply = {0};
    error = ask(client, &method_getxattrs, ino, &request, &reply);
    return error ? error : read(context, view.inode, ((Pb__GetXattrsReply *)reply.body)->xattrs);
}

static int snapshot_lookup(struct client *client, uint64_t directory, struct span name,
                           struct client_entry *out)
{
    Pb__LookupRequest request = PB__LOOKUP_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    g_auto(rpc_reply) reply = {0};
    int error = ask(client, &method_lookup, directory, &request, &reply);
    if (error)
        return error;
    const Pb__Dirent *entry = ((const Pb__LookupReply *)reply.body)->entry;
    if (!entry || !entry->ino)
        return entry ? -ENOENT : -EPROTO;
    keep(client, entry->attr);
    *out = (struct client_entry){0};
    return snapshot_getattr(client, entry->ino, &out->attr);
}

static int snapshot_list(struct client *client, uint64_t directory, uint64_t after_cookie,
                         client_dirent_visitor *visit, void *context)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = directory;
    request.after_cookie = after_cookie;
    request.limit = PAGE_ENTRIES;
    request.with_attrs = true;
    g_auto(rpc_reply) reply = {0};
    int error = ask(client, &method_list, directory, &request, &reply);
    const Pb__Listing *listing = reply.body;
    for (size_t i = 0; !error && i < listing->n_entries; i++) {
        const Pb__Dirent *found = listing->entries[i];
        struct span name = span_of_field(found->name);
        struct client_dirent dirent = {name, found->ino, name_cookie(directory, name), found->type};
        struct client_entry entry = {0};
        if (attr_inode(found->attr)) {
            keep(client, found->attr);
            entry.attr = (struct client_attr){attributes_stat(found->attr->inode), directory};
            dirent.entry = &entry;
        }
        if (!visit(context, &dirent))
            break;
    }
    return error;
}

/* ---- Files ---- */

static int snapshot_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                         bool *keep_pages)
{
    if ((flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC))
        return -EROFS;
    const Pb__Inode *inode;
    int error = load(client, ino, &inode);
    if (error || !S_ISREG(inode->mode))
        return error ? error : S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    *out = &view_file_open(client, ino, flags)->head;
    return 0;
}

static const Pb__ExtentsReply *page_of(GBytes *window)
{
    return g_bytes_get_data(window, NULL);
}

/* Gives a reference to extents that tell of the offset. */
static int find_window(struct client_file *opened, uint64_t offset, GBytes **out)
{
    struct view_file *file = view_file_of(opened);
    if (!file->window || offset < page_of(file->window)->from ||
        offset >= page_of(file->window)->to) {
        Pb__ExtentsRequest request = PB__EXTENTS_REQUEST__INIT;
        request.ino = opened->ino;
        request.from = offset;
        request.to = UINT64_MAX;
        request.takes_parked = true;
        g_auto(rpc_reply) reply = {0};
        int error = ask(opened->client, &method_extents, request.ino, &request, &reply);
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

/* Copies may have moved, so a failure counts only once the extents have been asked for again. */
static int read_range(struct client_file *file, uint64_t from, uint64_t to, uint8_t *bytes)
{
    struct client *client = file->client;
    uint64_t deadline_ns = session_deadline(client);
    bool failed_before = false;
    while (from < to) {
        g_autoptr(GBytes) window = NULL;
        int error = find_window(file, from, &window);
        if (error)
            return error;
        uint64_t end = MIN(to, page_of(window)->to);
        error = layout_read_page(client->files, page_of(window), from, end, bytes);
        if (!error) {
            bytes += end - from;
            from = end;
            failed_before = false;
            continue;
        }
        if (error == -EHOSTUNREACH)
            error = session_pause(client, deadline_ns);
        else if (error != -EINTR && error != -ECANCELED)
            error = failed_before ? -EIO : 0;
        failed_before = true;
        if (error)
            return error;
        g_clear_pointer(&view_file_of(file)->window, g_bytes_unref);
    }
    return 0;
}

static int snapshot_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out)
{
    const Pb__Inode *inode;
    int error = load(file->client, file->ino, &inode);
    if (error)
        return error;
    size = offset < inode->size ? MIN(size, inode->size - offset) : 0;
    g_autofree uint8_t *bytes = g_malloc(size + 1);
    error = read_range(file, offset, offset + size, bytes);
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

static int64_t snapshot_seek(struct client_file *file, uint64_t offset, int whence)
{
    const Pb__Inode *inode;
    int error = load(file->client, file->ino, &inode);
    if (error || offset >= inode->size)
        return error ? error : -ENXIO;
    uint64_t size = inode->size;
    for (bool found = false; !found && offset < size;) {
        g_autoptr(GBytes) window = NULL;
        if ((error = find_window(file, offset, &window)))
            return error;
        found = seek_in_page(page_of(window), &offset, whence == SEEK_DATA);
    }
    return offset >= size && whence == SEEK_DATA ? -ENXIO : (int64_t)MIN(offset, size);
}

static int64_t snapshot_offer(struct client_file *file)
{
    const Pb__Inode *inode;
    return load(file->client, file->ino, &inode) ?: (int64_t)inode->size;
}

static const struct handle *locker_of(struct client_file *file)
{
    struct handle *locker = &view_file_of(file)->locker;
    if (!locker->client)
        handle_open_in_snapshot(file->client->live, file->ino, file->client->generation, locker);
    return locker;
}

static int snapshot_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    return handle_setlock(locker_of(file), lock, wait);
}

static int snapshot_getlock(struct client_file *file, struct client_lock *lock)
{
    return handle_getlock(locker_of(file), lock);
}

static int snapshot_close(struct client_file *opened)
{
    struct view_file *file = view_file_of(opened);
    if (file->locker.client)
        handle_unlock_and_close(&file->locker);
    view_file_close(file);
    return 0;
}

static void snapshot_free(struct client *client)
{
    for (size_t i = 0; i < KEPT_INODES; i++)
        g_clear_pointer(&((struct snapshot *)client)->kept[i], g_rc_box_release);
}

struct client *snapshot_view(struct client *client, uint64_t tree, uint32_t generation)
{
    static const struct client_ops ops = {
        VIEW_OPS,
        .lookup = snapshot_lookup,
        .getattr = snapshot_getattr,
        .readlink = snapshot_readlink,
        .read_xattrs = snapshot_read_xattrs,
        .open = snapshot_open,
        .read = snapshot_read,
        .seek = snapshot_seek,
        .offer = snapshot_offer,
        .close = snapshot_close,
        .setlock = snapshot_setlock,
        .getlock = snapshot_getlock,
        .sum = sum_snapshot,
        .control = trees_control_snapshot,
    };
    struct snapshot *snapshot = g_new0(struct snapshot, 1);
    snapshot->view = (struct view){.list = snapshot_list, .free = snapshot_free};
    struct client *view = view_start(&snapshot->view, client, &ops, tree);
    view->generation = generation;
    return view;
}
