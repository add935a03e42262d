/*
 * What a machine may do whose key squashes root.
 *
 * It still names its other users and groups, so it may pose as the owner of anything but what is
 * root's. The server therefore allows just what some user other than root, in any groups but
 * root's, could do.
 */
#include <errno.h>
#include <linux/xattr.h>
#include <sys/stat.h>
#include <unistd.h>

#include "metaserver/access/rules.h"
#include "metaserver/namespace/acl.h"

#define SETID_BITS ((uint32_t)(S_ISUID | S_ISGID))

static bool grants(unsigned rights, int needs)
{
    return !((unsigned)needs & ~rights);
}

static const Pb__Xattr *find_xattr(struct subject subject, const char *name)
{
    return subject.xattrs ? xattr_find(subject.xattrs, span_of_text(name)) : NULL;
}

static bool acl_allows(const Pb__Inode *inode, struct span acl, int needs)
{
    struct acl_entry entry;
    for (size_t i = 0; acl_read(acl, i, &entry); i++) {
        bool names_another =
            entry.tag == ACL_GROUP_OBJ
                ? inode->gid != 0
                : (entry.tag == ACL_USER || entry.tag == ACL_GROUP) && entry.id != 0;
        if (names_another && grants(entry.rights & inode->mode >> 3, needs))
            return true;
    }
    return false;
}

bool squash_allows(struct subject subject, int needs)
{
    const Pb__Inode *inode = subject.inode;
    if (inode->uid || grants(inode->mode, needs))
        return true;
    const Pb__Xattr *acl = find_xattr(subject, ACL_ACCESS_NAME);
    return acl ? acl_allows(inode, span_of_field(acl->value), needs)
               : inode->gid && grants(inode->mode >> 3, needs);
}

bool squash_heeds_sticky(const Pb__Inode *directory)
{
    return !directory->uid && (directory->mode & S_ISVTX);
}

/* ---- Reading. What a client asks for in passing is left out, rather than refused. ---- */

int squash_lookup(const struct visit *visit, struct subject directory)
{
    Pb__LookupRequest *request = visit->body;
    request->with_content = false;
    if (!squash_allows(directory, R_OK))
        request->listing_below = 0;
    return 0;
}

int squash_list(const struct visit *visit, struct subject directory)
{
    Pb__ListRequest *request = visit->body;
    request->with_content = false;
    if (!squash_allows(directory, X_OK))
        request->with_attrs = false;
    return 0;
}

int squash_getattr(const struct visit *visit, struct subject subject)
{
    Pb__GetAttrRequest *request = visit->body;
    if (!request->with_content || squash_allows(subject, R_OK))
        return 0;
    if (subject.inode->inline_size)
        return -EACCES;
    request->with_content = false;
    return 0;
}

/* ---- Changing ---- */

int squash_create(const struct visit *visit, struct subject directory)
{
    Pb__CreateRequest *request = visit->body;
    if (S_ISBLK(request->mode) || (S_ISCHR(request->mode) && request->rdev))
        return -EPERM;
    if (!directory.inode->gid && (directory.inode->mode & S_ISGID))
        request->mode &= ~(uint32_t)S_ISGID;
    return 0;
}

/* Nothing makes a raw client clear these before it writes, as a kernel would. */
static bool confers_privilege(struct subject file)
{
    const Pb__Inode *inode = file.inode;
    return (!inode->uid && (inode->mode & S_ISUID)) || (!inode->gid && (inode->mode & S_ISGID)) ||
           find_xattr(file, XATTR_NAME_CAPS);
}

int squash_write(const struct visit *visit, struct subject file)
{
    if (!squash_allows(file, W_OK))
        return -EACCES;
    return confers_privilege(file) ? -EPERM : 0;
}

/* Whoever may write a file may also clear its setuid and setgid bits. */
static bool only_clears_setid(struct subject subject, uint32_t mode)
{
    uint32_t old = subject.inode->mode & ALLPERMS;
    return S_ISREG(subject.inode->mode) && !(mode & ~old) && !((mode ^ old) & ~SETID_BITS) &&
           squash_allows(subject, W_OK);
}

static int check_rights(struct subject subject, Pb__Rights *rights)
{
    const Pb__Inode *inode = subject.inode;
    uint32_t gid = rights->set_gid ? rights->gid : inode->gid;
    if ((rights->set_uid && rights->uid != inode->uid) ||
        (gid != inode->gid && (!gid || !inode->uid)) ||
        (rights->set_mode && !inode->uid && !only_clears_setid(subject, rights->mode & ALLPERMS)))
        return -EPERM;
    if (!gid)
        rights->mode &= ~(uint32_t)S_ISGID;
    return 0;
}

int squash_commit(const struct visit *visit, struct subject file)
{
    Pb__CommitRequest *request = visit->body;
    return squash_write(visit, file) ?: request->rights ? check_rights(file, request->rights) : 0;
}

int squash_setattr(const struct visit *visit, struct subject subject)
{
    Pb__SetAttrRequest *request = visit->body;
    Pb__Rights rights = {.set_mode = request->set_mode,
                         .mode = request->mode,
                         .set_uid = request->set_uid,
                         .uid = request->uid,
                         .set_gid = request->set_gid,
                         .gid = request->gid};
    int error = check_rights(subject, &rights);
    request->mode = rights.mode;
    if (error)
        return error;
    bool sets_a_time =
        (request->atime && !request->atime->now) || (request->mtime && !request->mtime->now);
    if (!subject.inode->uid && (sets_a_time || request->set_copies))
        return -EPERM;
    return squash_allows(subject, W_OK) ? 0 : -EACCES;
}

static bool has_prefix(struct span name, const char *prefix)
{
    return span_equal(span_of(name.data, MIN(name.size, strlen(prefix))), span_of_text(prefix));
}

int squash_setxattr(const struct visit *visit, struct subject subject)
{
    const Pb__SetXattrRequest *request = visit->body;
    struct span name = span_of_field(request->name);
    if (has_prefix(name, XATTR_USER_PREFIX) ||
        (request->remove && span_equal(name, span_of_text(XATTR_NAME_CAPS))))
        return squash_allows(subject, W_OK) && !squash_heeds_sticky(subject.inode) ? 0 : -EACCES;
    return has_prefix(name, XATTR_SYSTEM_PREFIX) && subject.inode->uid ? 0 : -EPERM;
}
