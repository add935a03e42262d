#include "metaserver/data/content.h"
#include "metaserver/namespace/acl.h"
#include "metaserver/namespace/plan.h"

static int save(struct op *op, Pb__Inode *inode, Pb__Inode **out)
{
    inode_touch(op, inode, INODE_CTIME);
    inode_save(op, inode);
    *out = inode;
    return op->failure;
}

static int reply_with(struct op *op, Pb__Inode *inode)
{
    Pb__Attr *attr;
    int error = inode_describe(op, inode, false, &attr);
    if (error)
        return error;

    Pb__ChangeReply reply = PB__CHANGE_REPLY__INIT;
    reply.attrs = &attr;
    reply.n_attrs = 1;
    op_reply(op, &reply);
    return 0;
}

/* ---- setattr ---- */

static int set_mode(struct op *op, Pb__Inode *inode, uint32_t mode)
{
    Pb__Xattrs *xattrs;
    int error = inode_load_xattrs(op, inode, &xattrs);
    if (error)
        return error;
    inode->mode = (inode->mode & S_IFMT) | (mode & ALLPERMS);
    if (xattrs_follow_mode(xattrs, mode, op_arena(op)))
        inode_save_xattrs(op, inode, xattrs);
    return 0;
}

static int set_size(struct op *op, Pb__Inode *inode, uint64_t size)
{
    if (!S_ISREG(inode->mode))
        return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    if (size > FILE_BYTES_MAX)
        return -EFBIG;
    inode_touch(op, inode, INODE_MTIME);
    return content_truncate(op, inode, size);
}

static int set_copies(struct op *op, Pb__Inode *inode, const Pb__SetAttrRequest *request)
{
    if (request->copies > COPIES_MAX)
        return -EINVAL;
    inode->copies = request->copies;
    inode->lazy = request->lazy;
    return S_ISREG(inode->mode) ? content_copies_changed(op, inode) : 0;
}

static int set_times(struct op *op, Pb__Inode *inode, const Pb__Time *atime, const Pb__Time *mtime)
{
    if ((atime && atime->nsec >= SECONDS(1)) || (mtime && mtime->nsec >= SECONDS(1)))
        return -EINVAL;
    if (atime) {
        inode->atime_sec = atime->sec;
        inode->atime_nsec = atime->nsec;
    }
    if (mtime) {
        inode->mtime_sec = mtime->sec;
        inode->mtime_nsec = mtime->nsec;
    }
    inode_touch(op, inode,
                (atime && atime->now ? INODE_ATIME : 0) | (mtime && mtime->now ? INODE_MTIME : 0));
    return 0;
}

int attributes_set(struct op *op, const Pb__SetAttrRequest *request, Pb__Inode **out)
{
    Pb__Inode *inode;
    int error = inode_load(op, request->ino, &inode);
    if (!error && request->set_mode)
        error = set_mode(op, inode, request->mode);
    if (!error && request->set_size)
        error = set_size(op, inode, request->size);
    if (!error && request->set_copies)
        error = set_copies(op, inode, request);
    if (!error)
        error = set_times(op, inode, request->atime, request->mtime);
    if (error)
        return error;

    if (request->set_uid)
        inode->uid = request->uid;
    if (request->set_gid)
        inode->gid = request->gid;
    return save(op, inode, out);
}

int handle_setattr(struct op *op, const void *body)
{
    Pb__Inode *inode;
    return attributes_set(op, body, &inode) ?: reply_with(op, inode);
}

/* ---- setxattr ---- */

int attributes_set_xattr(struct op *op, const Pb__SetXattrRequest *request, Pb__Inode **out)
{
    Pb__Inode *inode;
    Pb__Xattrs *xattrs;
    int error = inode_load(op, request->ino, &inode) ?: inode_load_xattrs(op, inode, &xattrs);
    int kept = error ? error : xattrs_change(xattrs, &inode->mode, request, op_arena(op));
    if (kept < 0)
        return kept;
    if (kept && !op_is_forced(op) && replication_short_of_space(op->engine->replication))
        return -ENOSPC;
    inode_save_xattrs(op, inode, xattrs);
    return save(op, inode, out);
}

int handle_setxattr(struct op *op, const void *body)
{
    Pb__Inode *inode;
    return attributes_set_xattr(op, body, &inode) ?: reply_with(op, inode);
}
