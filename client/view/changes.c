/* A transaction's attributes and xattrs. A new inode's go straight to its draft. */
#include "client/view/transaction.h"
#include "format/acl.h"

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

static int load_xattrs(struct transaction *transaction, struct seen *seen)
{
    if (seen->xattrs || !seen->now.xattr_count)
        return 0;
    return client_read_xattrs(transaction->live, seen->ino, copy_xattrs, &seen->xattrs);
}

static int show_mode_in_acl(struct transaction *transaction, struct seen *seen, uint32_t mode)
{
    int error = load_xattrs(transaction, seen);
    for (size_t i = 0; !error && seen->xattrs && i < seen->xattrs->n_items; i++) {
        const Pb__Xattr *item = seen->xattrs->items[i];
        if (span_equal(span_of_field(item->name), span_of_text(ACL_ACCESS_NAME)) &&
            acl_is_valid(span_of_field(item->value)))
            acl_set_mode(item->value.data, item->value.len, mode);
    }
    return error;
}

int transaction_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                        struct client_attr *out)
{
    struct transaction *transaction = transaction_of(client);
    struct seen *seen;
    int error = seen_get(transaction, ino, &seen);
    if (!error && change->set_size)
        error = edits_truncate(transaction, seen, change->size);
    /* What is made in a new directory inherits from its draft. Times wait for the commit. */
    struct client_setattr rights = *change;
    rights.set_size = rights.set_atime = rights.set_mtime = false;
    if (!error && seen->is_new && (rights.set_mode || rights.set_uid || rights.set_gid)) {
        error = client_setattr(client->live, ino, &rights, NULL);
        g_clear_pointer(&seen->xattrs, message_free);
    } else if (!error && rights.set_mode) {
        error = show_mode_in_acl(transaction, seen, rights.mode);
    }
    if (error)
        return error;
    seen_touch(transaction, seen, false);
    note_change(seen, change);
    if (seen->is_new)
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
        error = load_xattrs(transaction_of(client), seen);
    return error ? error : read(context, &seen->now, seen->xattrs);
}

static int show_xattr(struct seen *seen, const Pb__SetXattrRequest *request)
{
    size_t count = seen->xattrs ? seen->xattrs->n_items : 0;
    g_autofree Pb__Xattr **items = g_new(Pb__Xattr *, count + 1);
    Pb__Xattrs changed = PB__XATTRS__INIT;
    changed.items = items;
    for (size_t i = 0; i < count; i++)
        if (!span_equal(span_of_field(seen->xattrs->items[i]->name), span_of_field(request->name)))
            items[changed.n_items++] = seen->xattrs->items[i];
    bool was_there = changed.n_items < count;
    if (was_there ? request->must_be_new : request->must_exist || request->remove)
        return was_there ? -EEXIST : -ENODATA;
    Pb__Xattr added = PB__XATTR__INIT;
    added.name = request->name;
    added.value = request->value;
    if (!request->remove)
        items[changed.n_items++] = &added;
    Pb__Xattrs *copy = message_copy(&changed);
    message_free(seen->xattrs);
    seen->xattrs = copy;
    return 0;
}

static int change_old(struct transaction *transaction, struct seen *seen,
                      const Pb__SetXattrRequest *request)
{
    int error = transaction_make_room(transaction) ?: load_xattrs(transaction, seen);
    if (!error)
        error = show_xattr(seen, request);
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
    if (error)
        return error;
    if (seen->is_new) {
        error = client_change_xattr(client->live, request);
        g_clear_pointer(&seen->xattrs, message_free);
        seen->now.xattr_count = 1; /* so that they are asked for */
    } else {
        error = change_old(transaction, seen, request);
    }
    if (error)
        return error;
    seen_touch(transaction, seen, false);
    if (span_equal(span_of_field(request->name), span_of_text(ACL_ACCESS_NAME))) {
        struct span acl = span_of_field(request->value);
        bool says_no_more;
        uint32_t mode = seen->now.mode;
        if (acl_is_valid(acl))
            mode = (mode & ~ACCESSPERMS) | acl_to_mode(acl, &says_no_more);
        seen->changes.mode = seen->now.mode = request->clear_setgid ? mode & ~S_ISGID : mode;
    }
    return 0;
}
