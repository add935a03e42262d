/*
 * rights.h: what a process may do to an inode, as Linux decides it from the mode, the ACL, the
 * groups and the capabilities. Mounts, librfs and expiry all ask here. Nothing waits.
 */
#pragma once
#include <linux/capability.h>

#include "client/client.h"
#include "format/inode.pb-c.h"

/* For what concerns no inode. A user namespace's capabilities do not count. */
bool rights_capable(const struct client_credentials *who, int capability);
/* For an inode of this user and group. */
bool rights_capable_over(const struct client_credentials *who, uint32_t uid, uint32_t gid,
                         int capability);
bool rights_in_group(const struct client_credentials *who, uint32_t gid);

/* `mask` is of R_OK, W_OK and X_OK. `xattrs` may be NULL if the inode has no ACL. */
bool rights_allow(const struct client_credentials *who, const Pb__Inode *inode,
                  const Pb__Xattrs *xattrs, int mask);
/* The same where the xattrs are not at hand: says no if they could matter. */
bool rights_plainly_allow(const struct client_credentials *who, const Pb__Inode *inode, int mask);

/* Does the directory's sticky bit, if it has one, let the entry be removed? */
bool rights_pass_sticky(const struct client_credentials *who, const Pb__Inode *directory,
                        const Pb__Inode *entry);
/* May a file of this user and group be given its setgid bit, or keep it? */
bool rights_keep_setgid(const struct client_credentials *who, uint32_t uid, uint32_t gid);

/* What one of RFS's own commands needs: the same as the nearest plain call. */
enum need {
    NEED_ADMIN,  /* quotactl: CAP_SYS_ADMIN */
    NEED_OWNER,  /* chmod: to own the inode, or CAP_FOWNER */
    NEED_NOTHING /* beyond having opened it */
};

/* Gives 0 or -EPERM. */
int rights_check(const struct client_credentials *who, const Pb__Inode *inode, enum need need);
