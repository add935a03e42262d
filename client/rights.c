#include "client/rights.h"

#include <errno.h>
#include <unistd.h>

#include "format/acl.h"
#include "format/message.h"

enum { OWNER_SHIFT = 6, GROUP_SHIFT = 3 };

/* ---- Capabilities and groups ---- */

static bool has(const struct client_credentials *who, int capability)
{
    return who->powers ? who->powers->capabilities >> capability & 1 : who->uid == 0;
}

static bool is_confined(const struct client_credentials *who)
{
    return who->powers && who->powers->confined;
}

static bool is_among(uint32_t id, const uint32_t *ranges, size_t count)
{
    for (size_t i = 0; i + 1 < count; i += 2)
        if (id >= ranges[i] && id - ranges[i] < ranges[i + 1])
            return true;
    return false;
}

static bool capable_over_user(const struct client_credentials *who, uint32_t uid, int capability)
{
    return has(who, capability) &&
           (!is_confined(who) || is_among(uid, who->powers->uids, who->powers->n_uids));
}

bool rights_capable(const struct client_credentials *who, int capability)
{
    return has(who, capability) && !is_confined(who);
}

bool rights_capable_over(const struct client_credentials *who, uint32_t uid, uint32_t gid,
                         int capability)
{
    return capable_over_user(who, uid, capability) &&
           (!is_confined(who) || is_among(gid, who->powers->gids, who->powers->n_gids));
}

bool rights_in_group(const struct client_credentials *who, uint32_t gid)
{
    for (size_t i = 0; i < who->group_count; i++)
        if (who->groups[i] == gid)
            return true;
    return who->gid == gid;
}

/* ---- Reading, writing and searching ---- */

static bool grants(unsigned rights, int mask)
{
    return !((unsigned)mask & ~rights);
}

/* The server keeps the entries in order, and the mask and the others' rights in the mode. */
static bool acl_allows(const struct client_credentials *who, const Pb__Inode *inode,
                       struct span acl, int mask)
{
    struct acl_entry entry;
    bool in_a_group = false;
    for (size_t i = 0; acl_read(acl, i, &entry); i++) {
        uint32_t id = entry.tag == ACL_GROUP_OBJ ? inode->gid : entry.id;
        bool granted = grants(entry.rights & inode->mode >> GROUP_SHIFT, mask);
        if (entry.tag == ACL_USER && id == who->uid)
            return granted;
        if ((entry.tag == ACL_GROUP_OBJ || entry.tag == ACL_GROUP) && rights_in_group(who, id)) {
            if (granted)
                return true;
            in_a_group = true;
        }
    }
    return !in_a_group && grants(inode->mode, mask);
}

static bool capabilities_allow(const struct client_credentials *who, const Pb__Inode *inode,
                               int mask)
{
    bool is_directory = S_ISDIR(inode->mode);
    if (grants(is_directory ? R_OK | X_OK : R_OK, mask) &&
        rights_capable_over(who, inode->uid, inode->gid, CAP_DAC_READ_SEARCH))
        return true;
    return (is_directory || !(mask & X_OK) || inode->mode & (S_IXUSR | S_IXGRP | S_IXOTH)) &&
           rights_capable_over(who, inode->uid, inode->gid, CAP_DAC_OVERRIDE);
}

bool rights_allow(const struct client_credentials *who, const Pb__Inode *inode,
                  const Pb__Xattrs *xattrs, int mask)
{
    if (capabilities_allow(who, inode, mask))
        return true;
    if (who->uid == inode->uid)
        return grants(inode->mode >> OWNER_SHIFT, mask);
    /* Linux ignores an ACL whose mask is empty. */
    for (size_t i = 0; xattrs && inode->mode & S_IRWXG && i < xattrs->n_items; i++)
        if (span_equal(span_of_field(xattrs->items[i]->name), span_of_text(ACL_ACCESS_NAME)))
            return acl_allows(who, inode, span_of_field(xattrs->items[i]->value), mask);
    return grants(inode->mode >> (rights_in_group(who, inode->gid) ? GROUP_SHIFT : 0), mask);
}

bool rights_plainly_allow(const struct client_credentials *who, const Pb__Inode *inode, int mask)
{
    return who->uid != inode->uid && inode->xattr_count ? capabilities_allow(who, inode, mask)
                                                        : rights_allow(who, inode, NULL, mask);
}

/* ---- Owning ---- */

bool rights_pass_sticky(const struct client_credentials *who, const Pb__Inode *directory,
                        const Pb__Inode *entry)
{
    return !(directory->mode & S_ISVTX) || who->uid == directory->uid || who->uid == entry->uid ||
           rights_capable_over(who, entry->uid, entry->gid, CAP_FOWNER);
}

bool rights_keep_setgid(const struct client_credentials *who, uint32_t uid, uint32_t gid)
{
    return rights_in_group(who, gid) || rights_capable_over(who, uid, gid, CAP_FSETID);
}

int rights_check(const struct client_credentials *who, const Pb__Inode *inode, enum need need)
{
    if (need == NEED_ADMIN)
        return rights_capable(who, CAP_SYS_ADMIN) ? 0 : -EPERM;
    if (need == NEED_OWNER && who->uid != inode->uid)
        return capable_over_user(who, inode->uid, CAP_FOWNER) ? 0 : -EPERM;
    return 0;
}
