#include "metaserver/partition/inode.h"

#include <errno.h>
#include <sys/stat.h>

#include "metaserver/partition/run.h"

static int seek(void *argument)
{
    struct run *run = argument;
    return run->op.engine->hooks.seek(run->term,
                                      g_array_index(run->sought, uint64_t, run->sought->len - 1));
}

int inode_missing(struct op *op, uint64_t ino)
{
    struct run *run = (struct run *)op;
    if (!id_is_handed(ino) || id_partition(ino) != op->partition || op_is_forced(op))
        return -ESTALE;
    if (!run->sought)
        run->sought = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < run->sought->len; i++)
        if (g_array_index(run->sought, uint64_t, i) == ino)
            return -ESTALE;
    g_array_append_val(run->sought, ino);
    return op_wait_for(op, seek, run);
}

static int load_record(struct op *op, uint64_t ino, Pb__Inode **out)
{
    if (id_partition(ino) != op->partition)
        return -ESTALE;
    int error = op_check_lock(op, ino);
    if (error)
        return error;

    struct key key = key_record(KEY_INODE, ino);
    error = op_get_message(op, &key, &pb__inode__descriptor, out);
    return error == -ENOENT ? inode_missing(op, ino) : error ?: op->engine->hooks.inodes.admit(op, *out);
}

int inode_load(struct op *op, uint64_t ino, Pb__Inode **out)
{
    int error = load_record(op, ino, out);
    if (error || (*out)->reaping)
        return error ? error : -ESTALE;
    if (!(*out)->nlink && op->route->client)
        op->engine->hooks.leases.orphan_used(op->engine, ino);
    return 0;
}

int inode_load_directory(struct op *op, uint64_t ino, Pb__Inode **out)
{
    int error = inode_load(op, ino, out);
    if (error)
        return error;
    if (!S_ISDIR((*out)->mode))
        return -ENOTDIR;
    return (*out)->nlink ? 0 : -ENOENT;
}

uint64_t inode_content_mark(uint64_t ino)
{
    return lease_key_name(ino, span_of_text("/content"));
}

static void note_new_content(struct op *op, const Pb__Inode *old, Pb__Inode *inode)
{
    uint64_t cut_epoch = map_partition(router_map(op->engine->router), op->partition)->cut_epoch;
    if (inode->cut_epoch != cut_epoch) {
        inode->cut_epoch = cut_epoch;
        inode->version_at_cut = old->data_version;
    }
    if (inode->nlink)
        op_marks(op, inode_content_mark(inode->ino));
}

void inode_save(struct op *op, Pb__Inode *inode)
{
    struct key key = key_record(KEY_INODE, inode->ino);
    Pb__Inode *old = NULL;
    int error = inode->version ? op_get_message(op, &key, &pb__inode__descriptor, &old) : 0;
    op_fail(op, error ? error : op->engine->hooks.inodes.count(op, old, inode));
    if (old && old->data_version != inode->data_version)
        note_new_content(op, old, inode);
    if (S_ISDIR(inode->mode))
        op_changes(op, lease_key_rights(inode->ino));
    inode_stage(op, inode);
}

void inode_stage(struct op *op, Pb__Inode *inode)
{
    struct key key = key_record(KEY_INODE, inode->ino);
    inode->version++;
    op_put_message(op, &key, inode);
    op_changes(op, lease_key_inode(inode->ino));
}

void inode_touch(struct op *op, Pb__Inode *inode, unsigned times)
{
    int64_t sec = op->time_ns / (int64_t)SECONDS(1);
    uint32_t nsec = (uint64_t)op->time_ns % SECONDS(1);
    if (times & INODE_ATIME) {
        inode->atime_sec = sec;
        inode->atime_nsec = nsec;
    }
    if (times & INODE_MTIME) {
        inode->mtime_sec = sec;
        inode->mtime_nsec = nsec;
    }
    if (times & INODE_CTIME) {
        inode->ctime_sec = sec;
        inode->ctime_nsec = nsec;
    }
}

static uint64_t *directory_slot(struct op *op, uint64_t path_hash)
{
    return &op->engine->directories[path_hash % ENGINE_DIRECTORY_SLOTS];
}

int inode_load_by_path(struct op *op, uint64_t path_hash, Pb__Inode **out)
{
    uint64_t ino = *directory_slot(op, path_hash);
    int error = ino ? inode_load(op, ino, out) : -ESTALE;
    return error ?: S_ISDIR((*out)->mode) && (*out)->path_hash == path_hash ? 0 : -ESTALE;
}

int inode_describe(struct op *op, Pb__Inode *inode, bool with_content, Pb__Attr **out)
{
    Pb__Attr *attr = op_new_message(op, &pb__attr__descriptor);
    attr->inode = inode;
    attr->has_content = with_content || !inode->inline_size;
    if (with_content && inode->inline_size) {
        struct key key = key_plain(KEY_INODE, inode->ino, SUBKEY_INLINE);
        struct span content;
        int error = op_get(op, &key, &content);
        if (error)
            return error == -ENOENT ? -EIO : error;
        attr->content = field_of_span(content);
    }
    if (with_content)
        attr->layout = field_of_span(op->engine->hooks.inodes.short_layout(op, inode));
    /* A client that goes on using an orphan must keep saying so. */
    attr->leased = inode->nlink && op_grant(op, lease_key_inode(inode->ino));
    if (S_ISDIR(inode->mode) && inode->nlink) {
        attr->rights_leased = !attr->leased && op_grant(op, lease_key_rights(inode->ino));
        *directory_slot(op, inode->path_hash) = inode->ino;
    }
    *out = attr;
    return 0;
}

int inode_load_xattrs(struct op *op, const Pb__Inode *inode, Pb__Xattrs **out)
{
    if (!inode->xattr_count) {
        *out = op_new_message(op, &pb__xattrs__descriptor);
        return 0;
    }
    struct key key = key_plain(KEY_INODE, inode->ino, SUBKEY_XATTRS);
    int error = op_get_message(op, &key, &pb__xattrs__descriptor, out);
    return error == -ENOENT ? -EIO : error;
}

void inode_save_xattrs(struct op *op, Pb__Inode *inode, const Pb__Xattrs *xattrs)
{
    struct key key = key_plain(KEY_INODE, inode->ino, SUBKEY_XATTRS);
    if (xattrs && xattrs->n_items)
        op_put_message(op, &key, xattrs);
    else if (inode->xattr_count)
        op_delete(op, &key);
    inode->xattr_version += inode->xattr_count || (xattrs && xattrs->n_items);
    inode->xattr_count = xattrs ? xattrs->n_items : 0;
}

int inode_load_orphan(struct op *op, uint64_t ino, Pb__Inode **out)
{
    int error = load_record(op, ino, out);
    return !error && (*out)->nlink && !(*out)->draft ? -ESTALE : error;
}

int inode_reap(struct op *op, Pb__Inode *inode, bool *done)
{
    g_assert(!inode->nlink);
    *done = true;
    const Pb__Inode before = *inode;
    int error = S_ISREG(inode->mode) ? op->engine->hooks.inodes.release(op, inode, done) : 0;
    if (error)
        return error;
    if (!*done) {
        inode->reaping = true;
        inode_save(op, inode);
        return 0;
    }

    struct key record = key_record(KEY_INODE, inode->ino);
    struct key orphan = key_record(KEY_ORPHAN, inode->ino);
    inode_save_xattrs(op, inode, NULL);
    op_delete(op, &record);
    op_delete(op, &orphan);
    return op->engine->hooks.inodes.count(op, &before, NULL);
}
