/* A tree's snapshots as one directory, which has the number and owners of the tree's root. */
#include "client/trees/trees.h"
#include "client/view/base.h"

static int shelf_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    int error = client_getattr(client->live, client->root, out);
    out->stat.st_mode &= S_IFMT | S_IRUSR | S_IXUSR | S_IRGRP | S_IXGRP | S_IROTH | S_IXOTH;
    out->stat.st_nlink = 1; /* which tells find that the subdirectories are not counted */
    out->parent = client->root;
    out->valid_until_ns = 0;
    return error;
}

static int shelf_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read,
                             void *context)
{
    struct client_attr attr = {0};
    int error = shelf_getattr(client, ino, &attr);
    Pb__Inode inode = {.mode = attr.stat.st_mode, .uid = attr.stat.st_uid, .gid = attr.stat.st_gid};
    return error ? error : read(context, &inode, NULL);
}

static int shelf_lookup(struct client *client, uint64_t directory, struct span name,
                        struct client_entry *out)
{
    *out = (struct client_entry){0};
    int error = snapshot_find(client->live, client->root, name, &out->snapshot);
    if (error)
        return error;
    struct client *snapshot = snapshot_view(client->live, client->root, out->snapshot);
    error = client_getattr(snapshot, client->root, &out->attr);
    view_release(snapshot);
    return error == -ESTALE ? -ENOENT : error;
}

static int shelf_list(struct client *client, uint64_t directory, uint64_t after_cookie,
                      client_dirent_visitor *visit, void *context)
{
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = snapshots_list(client->live, client->root, &list);
    for (size_t i = 0; !error && i < list->n_snapshots; i++) {
        const Pb__Snapshot *snapshot = list->snapshots[i];
        struct client_dirent dirent = {span_of_field(snapshot->name), client->root,
                                       (uint64_t)COOKIE_DOT_DOT + snapshot->generation, S_IFDIR};
        if (dirent.cookie > after_cookie && !visit(context, &dirent))
            break;
    }
    return error;
}

struct client *shelf_view(struct client *client, uint64_t tree)
{
    static const struct client_ops ops = {VIEW_OPS, .lookup = shelf_lookup,
                                          .getattr = shelf_getattr,
                                          .read_xattrs = shelf_read_xattrs};
    struct view *view = g_new(struct view, 1);
    *view = (struct view){.list = shelf_list};
    return view_start(view, client, &ops, tree);
}
