/* A tree's snapshots as one directory, which has the number and owners of the tree's root. */
#include "client/trees/trees.h"
#include "client/view/table.h"

static int shelf_getattr(struct view *view, uint64_t ino, struct client_attr *out)
{
    int error = client_getattr(view->base, view->root, out);
    out->stat.st_mode &= S_IFMT | S_IRUSR | S_IXUSR | S_IRGRP | S_IXGRP | S_IROTH | S_IXOTH;
    out->stat.st_nlink = 1; /* which tells find that the subdirectories are not counted */
    out->parent = view->root;
    out->valid_until_ns = 0;
    return error;
}

static int shelf_xattrs(struct view *view, uint64_t ino, Pb__Xattrs **out)
{
    *out = NULL;
    return 0;
}

static int shelf_lookup(struct view *view, uint64_t directory, struct span name,
                        struct client_entry *out)
{
    *out = (struct client_entry){0};
    int error = snapshot_find(view->base, view->root, name, &out->snapshot);
    if (error)
        return error;
    struct client *snapshot = snapshot_view(view->base, view->root, out->snapshot);
    error = client_getattr(snapshot, view->root, &out->attr);
    view_release(snapshot);
    return error == -ESTALE ? -ENOENT : error;
}

static int shelf_readdir(struct view *view, uint64_t directory, uint64_t after_cookie,
                         client_dirent_visitor *visit, void *context)
{
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = snapshots_list(view->base, view->root, &list);
    for (size_t i = 0; !error && i < list->n_snapshots; i++) {
        const Pb__Snapshot *snapshot = list->snapshots[i];
        struct client_dirent dirent = {span_of_field(snapshot->name), view->root,
                                       (uint64_t)COOKIE_DOT_DOT + snapshot->generation, S_IFDIR};
        if (dirent.cookie > after_cookie && !visit(context, &dirent))
            break;
    }
    return error;
}

struct client *shelf_view(struct client *client, uint64_t tree)
{
    static const struct view_ops ops = {.lookup = shelf_lookup,
                                        .readdir = shelf_readdir,
                                        .getattr = shelf_getattr,
                                        .xattrs = shelf_xattrs};
    return view_init(g_new(struct view, 1), client, &ops, tree);
}
