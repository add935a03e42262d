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
    Pb__Xattr *acl = xattr_find(xattrs, span_of_text(ACL_ACCESS_NAME));
    if (acl) {
        acl->value = field_of_span(acl_with_mode(op, span_of_field(acl->value), mode));
        inode_save_xattrs(op, inode, xattrs);
    }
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

static void xattr_remove(Pb__Xattrs *xattrs, const Pb__Xattr *unwanted)
{
    size_t kept = 0;
    for (size_t i = 0; i < xattrs->n_items; i++)
        if (xattrs->items[i] != unwanted)
            xattrs->items[kept++] = xattrs->items[i];
    xattrs->n_items = kept;
}

static bool xattrs_fit(const Pb__Xattrs *xattrs)
{
    size_t names = 0, values = 0;
    for (size_t i = 0; i < xattrs->n_items; i++) {
        names += xattrs->items[i]->name.len + 1;
        values += xattrs->items[i]->value.len;
    }
    return names <= XATTR_LIST_BYTES_MAX && names + values <= XATTR_TOTAL_BYTES_MAX;
}

/* Brings the mode in step with a new ACL, and says whether the ACL is worth keeping. */
static int take_acl(Pb__Inode *inode, const Pb__SetXattrRequest *request, bool is_access,
                    bool *keep)
{
    struct span acl = span_of_field(request->value);
    *keep = !request->remove && acl.size > sizeof(uint32_t);
    if (!*keep)
        return 0;
    if (S_ISLNK(inode->mode))
        return -EOPNOTSUPP;
    if (!acl_is_valid(acl))
        return -EINVAL;
    if (!is_access)
        return S_ISDIR(inode->mode) ? 0 : -EACCES;

    bool says_no_more;
    inode->mode = (inode->mode & ~(uint32_t)ACCESSPERMS) | acl_to_mode(acl, &says_no_more);
    if (request->clear_setgid)
        inode->mode &= ~(uint32_t)S_ISGID;
    *keep = !says_no_more;
    return 0;
}

static int check_xattr_request(const Pb__SetXattrRequest *request)
{
    if (!request->name.len || request->name.len > XATTR_NAME_BYTES_MAX)
        return -ERANGE;
    if (memchr(request->name.data, 0, request->name.len))
        return -EINVAL;
    return request->value.len > XATTR_VALUE_BYTES_MAX ? -E2BIG : 0;
}

int attributes_set_xattr(struct op *op, const Pb__SetXattrRequest *request, Pb__Inode **out)
{
    struct span name = span_of_field(request->name);
    Pb__Inode *inode;
    Pb__Xattrs *xattrs;
    int error = check_xattr_request(request) ?: inode_load(op, request->ino, &inode);
    if (!error)
        error = inode_load_xattrs(op, inode, &xattrs);
    if (error)
        return error;

    Pb__Xattr *old = xattr_find(xattrs, name);
    bool keep = !request->remove, is_access = span_equal(name, span_of_text(ACL_ACCESS_NAME));
    if (is_access || span_equal(name, span_of_text(ACL_DEFAULT_NAME)))
        error = take_acl(inode, request, is_access, &keep);
    else if (old && request->must_be_new)
        error = -EEXIST;
    else if (!old && (request->must_exist || request->remove))
        error = -ENODATA;
    if (error)
        return error;

    if (!keep)
        xattr_remove(xattrs, old);
    else if (old)
        old->value = request->value;
    else
        xattr_add(op, xattrs, name, span_of_field(request->value));
    bool is_short = !op_is_forced(op) && replication_short_of_space(op->engine->replication);
    if (keep && (!xattrs_fit(xattrs) || is_short))
        return -ENOSPC;
    inode_save_xattrs(op, inode, xattrs);
    return save(op, inode, out);
}

int handle_setxattr(struct op *op, const void *body)
{
    Pb__Inode *inode;
    return attributes_set_xattr(op, body, &inode) ?: reply_with(op, inode);
}
