#include "client/view/transaction.h"

#include "client/file/files.h"
#include "client/file/sum.h"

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
        transaction->cuts = map_count_cuts(router_map(transaction->live->router));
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

void seen_let_go(struct transaction *transaction, struct seen *seen)
{
    if (seen->draft)
        client_close(seen->draft);
    if (seen->relocked)
        client_close(seen->relocked);
    if (seen->held)
        session_release_draft(transaction->live, seen->ino);
}

void seen_free(struct transaction *transaction, struct seen *seen)
{
    if (seen->unsent)
        unsent_drop(transaction, seen);
    g_rc_box_release(seen->base);
    g_free(seen->now.target.data);
    message_free(seen->xattrs);
    g_clear_pointer(&seen->xattr_changes, g_ptr_array_unref);
    g_clear_pointer(&seen->names, g_tree_unref);
    g_clear_pointer(&seen->readings, g_array_unref);
    g_clear_pointer(&seen->written, g_array_unref);
    g_free(seen);
}

/* Keeps the sender off an unsent file for the rest of this call. */
static int claim(struct transaction *transaction, struct seen *seen)
{
    int error = 0;
    while (!error && seen->unsent && seen->unsent->sending)
        error = waitq_wait(transaction->live->env, &transaction->sent, NEVER);
    if (!error && seen->unsent)
        seen->unsent->call = transaction->calls;
    return error ? error : transaction->broken;
}

int seen_get(struct transaction *transaction, uint64_t ino, struct seen **out)
{
    struct client *live = transaction->live;
    if ((*out = g_hash_table_lookup(transaction->by_ino, &ino)))
        return claim(transaction, *out);
    g_auto(inode_view) view = {0};
    int error = transaction_make_room(transaction) ?: files_flush_inode(live->files, ino);
    if (!error)
        error = session_inode(live, ino, false, &view);
    if (!error)
        error = forget_recall(transaction, &view, out);
    if (!error && !*out)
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
    int error = session_inode(transaction->live, seen->ino, false, &live);
    return error ? error : seen_has_rights_of(seen, live.inode) ? 0 : -ESTALE;
}

void seen_describe(struct transaction *transaction, struct seen *seen, struct client_attr *out)
{
    seen->stat_noticed |= transaction->notices_all;
    *out = (struct client_attr){attributes_stat(&seen->now), seen->now.parent};
}

void seen_touch(struct transaction *transaction, struct seen *seen, bool mtime_too)
{
    int64_t now_ns = env_wall(transaction->live->env);
    seen->unsynced = true;
    seen->now.ctime_sec = now_ns / (int64_t)SECONDS(1);
    seen->now.ctime_nsec = (uint64_t)now_ns % SECONDS(1);
    if (mtime_too) {
        seen->now.mtime_sec = seen->now.ctime_sec;
        seen->now.mtime_nsec = seen->now.ctime_nsec;
        seen->changes.set_mtime = false;
    }
}

static struct seen *seen_through(struct client *client, uint64_t ino)
{
    if (client->ops->enter != transaction_enter)
        return NULL;
    return g_hash_table_lookup(transaction_of(client)->by_ino, &ino);
}

void transaction_notice(struct client *client, uint64_t ino)
{
    struct seen *seen = seen_through(client, ino);
    if (seen)
        seen->stat_noticed = true;
}

/* The commit takes the exclusive locks again. */
static void note_lock(const struct client_file *file, const struct client_lock *lock)
{
    struct seen *seen = seen_through(file->client, file->ino);
    if (!seen || seen->is_new || lock->type != F_WRLCK)
        return;
    struct client_lock *hull = &seen->locked[lock->is_flock];
    if (hull->type != F_WRLCK)
        *hull = *lock;
    hull->start = MIN(hull->start, lock->start);
    hull->end = MAX(hull->end, lock->end);
}

/* Locks take no turn, since they may wait for long. */
static int open_for_locks(struct client_file *file, struct client_file **out)
{
    if ((*out = view_file_of(file)->live))
        return 0;
    int error = transaction_enter(file->client);
    if (error)
        return error;
    error = edits_open_live(file, out);
    transaction_leave(file->client);
    return error;
}

static int transaction_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    struct client_file *live;
    note_lock(file, lock);
    return open_for_locks(file, &live) ?: client_setlock(live, lock, wait);
}

static int transaction_getlock(struct client_file *file, struct client_lock *lock)
{
    struct client_file *live;
    return open_for_locks(file, &live) ?: client_getlock(live, lock);
}

static int transaction_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    struct seen *seen;
    int error = seen_get(transaction_of(client), ino, &seen);
    if (!error)
        seen_describe(transaction_of(client), seen, out);
    return error;
}

static int transaction_readlink(struct client *client, uint64_t ino, GBytes **out)
{
    struct seen *seen;
    int error = seen_get(transaction_of(client), ino, &seen);
    if (error || !S_ISLNK(seen->now.mode))
        return error ? error : -EINVAL;
    *out = g_bytes_new(seen->now.target.data, seen->now.target.len);
    return 0;
}

/* ---- Life cycle ---- */

int transaction_break(struct transaction *transaction, int result)
{
    /* A power cut has taken some of it, or it was given up for its client's silence. */
    if (result == -ENOENT || result == -EEXIST)
        result = -ESTALE;
    if (!transaction->broken)
        transaction->broken = result == -EINTR || result == -ETIMEDOUT ? -EIO : result;
    return result;
}

int transaction_take_turn(struct transaction *transaction)
{
    int error = mutex_lock(transaction->live->env, &transaction->turn);
    transaction->calls += !error;
    if (error || !transaction->ended)
        return error;
    mutex_unlock(&transaction->turn);
    return -ESTALE;
}

int transaction_enter(struct client *client)
{
    struct transaction *transaction = transaction_of(client);
    int error = transaction_take_turn(transaction);
    if (error)
        return error;
    error = transaction->reviewed ? -ESTALE : transaction->broken;
    if (!error)
        error = send_keep_pace(transaction) ?: forget_if_due(transaction);
    if (error)
        mutex_unlock(&transaction->turn);
    return error;
}

void transaction_leave(struct client *client)
{
    mutex_unlock(&transaction_of(client)->turn);
}

static void forget_all(struct transaction *transaction)
{
    g_hash_table_remove_all(transaction->by_ino);
    for (guint i = 0; i < transaction->seen->len; i++)
        seen_free(transaction, transaction->seen->pdata[i]);
    g_ptr_array_set_size(transaction->seen, 0);
}

void transaction_end(struct client *client)
{
    struct transaction *transaction = transaction_of(client);
    transaction->ended = true;
    send_stop(transaction);
    for (guint i = 0; i < transaction->seen->len; i++)
        seen_let_go(transaction, transaction->seen->pdata[i]);
    forget_all(transaction);
}

void transaction_abort(struct client *client)
{
    bool shielded = fiber_shield(true);
    if (transaction_take_turn(transaction_of(client)) == 0) {
        transaction_end(client);
        transaction_leave(client);
    }
    fiber_shield(shielded);
}

static void transaction_free(struct client *client)
{
    struct transaction *transaction = transaction_of(client);
    forget_all(transaction);
    g_hash_table_unref(transaction->by_ino);
    g_ptr_array_unref(transaction->seen);
    g_hash_table_unref(transaction->numbers);
    g_free(transaction->forgotten);
}

struct client *transaction_begin(struct client *client, bool notices_all)
{
    static const struct client_ops ops = {
        VIEW_OPS,
        .enter = transaction_enter,
        .leave = transaction_leave,
        .lookup = transaction_lookup,
        .mkdir = transaction_mkdir,
        .create = transaction_create,
        .link = transaction_link,
        .unlink = transaction_unlink,
        .rmdir = transaction_rmdir,
        .rename = transaction_rename,
        .getattr = transaction_getattr,
        .readlink = transaction_readlink,
        .setattr = transaction_setattr,
        .read_xattrs = transaction_read_xattrs,
        .setxattr = transaction_setxattr,
        .open = transaction_open,
        .read = transaction_read,
        .write = transaction_write,
        .write_back = transaction_write,
        .fallocate = transaction_fallocate,
        .seek = transaction_seek,
        .commit = transaction_flush,
        .flush = transaction_flush,
        .fsync = transaction_flush,
        .share = transaction_share,
        .yank = transaction_yank,
        .close = transaction_close,
        .setlock = transaction_setlock,
        .getlock = transaction_getlock,
        .sum = sum_by_reading,
    };
    struct transaction *transaction = g_new0(struct transaction, 1);
    transaction->view =
        (struct view){.list = transaction_list, .end = transaction_end, .free = transaction_free};
    transaction->live = client->live;
    transaction->losses = client_losses(client);
    transaction->notices_all = notices_all;
    transaction->by_ino = g_hash_table_new(hash_number, g_int64_equal);
    transaction->seen = g_ptr_array_new();
    transaction->numbers = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    return view_start(&transaction->view, client, &ops, client_root(client->live));
}
