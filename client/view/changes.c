/* A transaction's attributes and xattrs. Those of a new inode that has been sent go straight to its
 * server, but for times and a hidden directory's rights, which travel with something else. */
#include "client/view/transaction.h"
#include "format/xattrs.h"

static void set_time(const struct seen *seen, struct timespec wanted, struct timespec *kept,
                     int64_t *sec, uint32_t *nsec)
{
    if (wanted.tv_nsec == UTIME_NOW)
        wanted = (struct timespec){seen->now.ctime_sec, seen->now.ctime_nsec};
    *kept = wanted;
    *sec = wanted.tv_sec;
    *nsec = (uint32_t)wanted.tv_nsec;
}

static void note_change(struct seen *seen, const struct client_setattr *change)
{
    struct client_setattr *all = &seen->changes;
    Pb__Inode *now = &seen->now;
    if (change->set_mode)
        all->mode = now->mode = (now->mode & S_IFMT) | (change->mode & ALLPERMS);
    if (change->set_uid)
        all->uid = now->uid = change->uid;
    if (change->set_gid)
        all->gid = now->gid = change->gid;
    if (change->set_atime)
        set_time(seen, change->atime, &all->atime, &now->atime_sec, &now->atime_nsec);
    if (change->set_mtime)
        set_time(seen, change->mtime, &all->mtime, &now->mtime_sec, &now->mtime_nsec);
    all->set_mode |= change->set_mode;
    all->set_uid |= change->set_uid;
    all->set_gid |= change->set_gid;
    all->set_atime |= change->set_atime;
    all->set_mtime |= change->set_mtime;
}

static int copy_xattrs(void *out, const Pb__Inode *inode, const Pb__Xattrs *xattrs)
{
    const Pb__Xattrs none = PB__XATTRS__INIT;
    *(Pb__Xattrs **)out = message_copy(xattrs ? xattrs : &none);
    return 0;
}

int seen_load_xattrs(struct transaction *transaction, struct seen *seen)
{
    if (seen->xattrs || !seen->now.xattr_count)
        return 0;
    return client_read_xattrs(transaction->live, seen->ino, copy_xattrs, &seen->xattrs);
}

static void show_xattrs(struct seen *seen, const Pb__Xattrs *changed)
{
    Pb__Xattrs *copy = message_copy(changed);
    message_free(seen->xattrs);
    seen->xattrs = copy;
    seen->now.xattr_count = copy->n_items;
}

static int show_mode_in_acl(struct transaction *transaction, struct seen *seen, uint32_t mode)
{
    int error = seen_load_xattrs(transaction, seen);
    if (error || !seen->xattrs)
        return error;
    struct arena arena = {0};
    Pb__Xattrs changed = *seen->xattrs;
    if (xattrs_follow_mode(&changed, mode, &arena))
        show_xattrs(seen, &changed);
    arena_clear(&arena);
    return 0;
}

static int send_rights(struct transaction *transaction, struct seen *seen,
                       struct client_setattr rights)
{
    rights.set_size = rights.set_atime = rights.set_mtime = false;
    if (!rights.set_mode && !rights.set_uid && !rights.set_gid)
        return 0;
    int error = client_setattr(transaction->live, seen->ino, &rights, NULL);
    if (error)
        return error;
    g_clear_pointer(&seen->xattrs, message_free);
    seen->changes.set_mode = seen->changes.set_uid = seen->changes.set_gid = false;
    return 0;
}

int seen_send_rights(struct transaction *transaction, struct seen *seen)
{
    return seen->hidden ? send_rights(transaction, seen, seen->changes) : 0;
}

/* A new owner's quota must refuse the chown itself. */
static bool may_meet_a_quota(const struct transaction *transaction, const struct seen *seen,
                             const struct client_setattr *change)
{
    return ((change->set_uid && change->uid != seen->now.uid) ||
            (change->set_gid && change->gid != seen->now.gid)) &&
           fill_may_meet_quotas(transaction->live);
}

int transaction_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                        struct client_attr *out)
{
    struct transaction *transaction = transaction_of(client);
    struct seen *seen;
    int error = seen_get(transaction, ino, &seen);
    if (!error && change->set_size)
        error = edits_truncate(transaction, seen, change->size);
    if (!error && seen->unsent && !unsent_change_owners(transaction, seen, change))
        error = send_now(transaction, seen);
    if (error)
        return error;
    bool at_once =
        seen->hidden ? may_meet_a_quota(transaction, seen, change) : seen->is_new && !seen->unsent;
    if (at_once)
        error = seen_send_rights(transaction, seen) ?: send_rights(transaction, seen, *change);
    else if (change->set_mode)
        error = show_mode_in_acl(transaction, seen, change->mode);
    if (error)
        return error;
    seen_touch(transaction, seen, false);
    note_change(seen, change);
    if (at_once)
        seen->changes.set_mode = seen->changes.set_uid = seen->changes.set_gid = false;
    if (out)
        seen_describe(transaction, seen, out);
    return 0;
}

/* ---- Xattrs ---- */

int transaction_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, void *context)
{
    struct seen *seen;
    int error = seen_get(transaction_of(client), ino, &seen);
    if (!error)
        error = seen_load_xattrs(transaction_of(client), seen);
    return error ? error : read(context, &seen->now, seen->xattrs);
}

/* Has the change made or noted, once it is known to be valid. */
static int carry_out(struct transaction *transaction, struct seen *seen,
                     const Pb__SetXattrRequest *request)
{
    if (seen->unsent && unsent_add_xattr(transaction, seen, request))
        return 0;
    if (seen->is_new)
        return send_now(transaction, seen) ?: client_change_xattr(transaction->live, request);
    int error = transaction_make_room(transaction);
    if (error)
        return error;
    if (!seen->xattr_changes)
        seen->xattr_changes = g_ptr_array_new_with_free_func(message_free);
    g_ptr_array_add(seen->xattr_changes, message_copy(request));
    return 0;
}

int transaction_setxattr(struct client *client, const Pb__SetXattrRequest *request)
{
    struct transaction *transaction = transaction_of(client);
    struct seen *seen;
    int error = seen_get(transaction, request->ino, &seen);
    if (!error)
        error = seen_send_rights(transaction, seen) ?: seen_load_xattrs(transaction, seen);
    if (error)
        return error;
    struct arena arena = {0};
    Pb__Xattrs changed = seen->xattrs ? *seen->xattrs : (Pb__Xattrs)PB__XATTRS__INIT;
    uint32_t mode = seen->now.mode;
    int result = xattrs_change(&changed, &mode, request, &arena);
    /* `cp -a` gives each file an ACL that says no more than its mode, or takes away none. */
    bool changes_nothing = !result && mode == seen->now.mode && seen->is_new &&
                           changed.n_items == seen->now.xattr_count;
    error = result < 0 ? result : changes_nothing ? 0 : carry_out(transaction, seen, request);
    if (!error) {
        show_xattrs(seen, &changed);
        seen->changes.mode = seen->now.mode = mode;
        seen_touch(transaction, seen, false);
    }
    arena_clear(&arena);
    return error;
}
