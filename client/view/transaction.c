#include "client/view/transaction.h"

#include <fcntl.h>

#include "client/file/file.h"
#include "client/session/handles.h"

int transaction_make_room(struct transaction *transaction)
{
    if (transaction->items >= TRANSACTION_ITEMS_MAX)
        return -E2BIG;
    transaction->items++;
    return 0;
}

struct seen *seen_add(struct transaction *transaction, inode_view *view, bool is_new)
{
    if (!transaction->seen->len)
        transaction->cuts = map_count_cuts(router_map(transaction->view.base->router));
    struct seen *seen = g_new(struct seen, 1);
    *seen = (struct seen){view->inode->ino, (Pb__Inode *)view->inode, *view->inode, is_new};
    seen->now.target.data = g_memdup2(seen->now.target.data, seen->now.target.len);
    view->inode = NULL;
    if (S_ISDIR(seen->now.mode))
        seen->names = entries_create();
    seen->listed = is_new;
    g_ptr_array_add(transaction->seen, seen);
    g_hash_table_add(transaction->by_ino, seen);
    return seen;
}

static void seen_free(void *argument)
{
    struct seen *seen = argument;
    g_rc_box_release(seen->base);
    g_free(seen->now.target.data);
    message_free(seen->xattrs);
    g_clear_pointer(&seen->xattr_changes, g_ptr_array_unref);
    g_clear_pointer(&seen->names, g_tree_unref);
    g_clear_pointer(&seen->readings, g_array_unref);
    g_clear_pointer(&seen->written, g_array_unref);
    g_free(seen);
}

int seen_get(struct transaction *transaction, uint64_t ino, struct seen **out)
{
    struct client *base = transaction->view.base;
    if ((*out = g_hash_table_lookup(transaction->by_ino, &ino)))
        return 0;
    g_auto(inode_view) view = {0};
    int error = transaction_make_room(transaction);
    if (!error)
        error = files_flush_inode(base->files, ino);
    if (!error)
        error = session_inode(base, ino, false, &view);
    if (!error)
        *out = seen_add(transaction, &view, false);
    return error;
}

bool seen_has_rights_of(const struct seen *seen, const Pb__Inode *live)
{
    const Pb__Inode *base = seen->base;
    return live->mode == base->mode && live->uid == base->uid && live->gid == base->gid &&
           live->xattr_version == base->xattr_version;
}

int seen_check_rights(struct transaction *transaction, const struct seen *seen)
{
    if (seen->is_new)
        return 0;
    g_auto(inode_view) live = {0};
    int error = session_inode(transaction->view.base, seen->ino, false, &live);
    return error ? error : seen_has_rights_of(seen, live.inode) ? 0 : -ESTALE;
}

void seen_describe(struct transaction *transaction, struct seen *seen, struct client_attr *out)
{
    seen->stat_noticed |= transaction->notices_all;
    *out = (struct client_attr){attributes_stat(&seen->now), seen->now.parent};
}

void seen_touch(struct transaction *transaction, struct seen *seen, bool mtime_too)
{
    int64_t now_ns = env_wall(transaction->view.base->env);
    seen->now.ctime_sec = now_ns / (int64_t)SECONDS(1);
    seen->now.ctime_nsec = (uint64_t)now_ns % SECONDS(1);
    if (mtime_too) {
        seen->now.mtime_sec = seen->now.ctime_sec;
        seen->now.mtime_nsec = seen->now.ctime_nsec;
        seen->changes.set_mtime = false;
    }
}

static struct seen *seen_through(struct client *face, uint64_t ino)
{
    if (!face->view || face->view->ops->end != transaction_end)
        return NULL;
    return g_hash_table_lookup(transaction_of(face->view)->by_ino, &ino);
}

void transaction_notice(struct client *face, uint64_t ino)
{
    struct seen *seen = seen_through(face, ino);
    if (seen)
        seen->stat_noticed = true;
}

void transaction_note_lock(const struct handle *handle, const struct client_lock *lock)
{
    struct seen *seen = seen_through(handle->client, handle->ino);
    if (!seen || seen->is_new || lock->type != F_WRLCK)
        return;
    struct client_lock *hull = &seen->locked[lock->is_flock];
    if (hull->type != F_WRLCK)
        *hull = *lock;
    hull->start = MIN(hull->start, lock->start);
    hull->end = MAX(hull->end, lock->end);
}

static int getattr(struct view *view, uint64_t ino, struct client_attr *out)
{
    struct seen *seen;
    int error = seen_get(transaction_of(view), ino, &seen);
    if (!error)
        seen_describe(transaction_of(view), seen, out);
    return error;
}

static int read_link(struct view *view, uint64_t ino, GBytes **out)
{
    struct seen *seen;
    int error = seen_get(transaction_of(view), ino, &seen);
    if (error || !S_ISLNK(seen->now.mode))
        return error ? error : -EINVAL;
    *out = g_bytes_new(seen->now.target.data, seen->now.target.len);
    return 0;
}

/* ---- Life cycle ---- */

static int enter(struct view *view)
{
    struct transaction *transaction = transaction_of(view);
    while (transaction->busy) {
        int error = waitq_wait(view->base->env, &transaction->waiting, NEVER);
        if (error)
            return error;
    }
    transaction->busy = !transaction->ended;
    return transaction->ended ? -ESTALE : 0;
}

static void leave(struct view *view)
{
    transaction_of(view)->busy = false;
    waitq_wake_all(&transaction_of(view)->waiting);
}

void transaction_end(struct view *view)
{
    struct transaction *transaction = transaction_of(view);
    struct handles *handles = view->base->handles;
    transaction->ended = true;
    for (guint i = 0; i < transaction->seen->len; i++) {
        struct seen *seen = transaction->seen->pdata[i];
        if (seen->draft)
            client_close(seen->draft);
        if (seen->relocked)
            client_close(seen->relocked);
        if (seen->is_new)
            hold_release(handles, hold_find(handles, seen->ino));
    }
    g_hash_table_remove_all(transaction->by_ino);
    g_ptr_array_set_size(transaction->seen, 0);
}

void transaction_fail_all(struct client *base, int error)
{
    for (GList *link = base->views.head; link; link = link->next)
        if (((struct view *)link->data)->ops->end == transaction_end)
            transaction_of(link->data)->failure = error;
}

void transaction_abort(struct client *face)
{
    bool shielded = fiber_shield(true);
    if (view_enter(face->view) == 0) {
        transaction_end(face->view);
        view_leave(face->view);
    }
    fiber_shield(shielded);
}

static void transaction_free(struct view *view)
{
    g_hash_table_unref(transaction_of(view)->by_ino);
    g_ptr_array_unref(transaction_of(view)->seen);
}

struct client *transaction_begin(struct client *client, bool notices_all)
{
    static const struct view_ops ops = {
        .lookup = entries_lookup,
        .make = entries_make,
        .link = entries_link,
        .remove = entries_remove,
        .rename = entries_rename,
        .readdir = entries_readdir,
        .getattr = getattr,
        .readlink = read_link,
        .setattr = changes_setattr,
        .xattrs = changes_xattrs,
        .setxattr = changes_setxattr,
        .open = edits_open,
        .read = edits_read,
        .write = edits_write,
        .fallocate = edits_fallocate,
        .seek = edits_seek,
        .flush = edits_flush,
        .enter = enter,
        .leave = leave,
        .end = transaction_end,
        .free = transaction_free,
    };
    struct transaction *transaction = g_new0(struct transaction, 1);
    transaction->notices_all = notices_all;
    transaction->by_ino = g_hash_table_new(hash_number, g_int64_equal);
    transaction->seen = g_ptr_array_new_with_free_func(seen_free);
    return view_init(&transaction->view, client, &ops, view_root(view_base(client)));
}
