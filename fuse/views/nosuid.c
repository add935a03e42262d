#include "fuse/views/nosuid.h"

#include <linux/capability.h>
#include <string.h>
#include <sys/utsname.h>

/* From then on it also leaves the clearing of set-id bits to us, and need not know of them. */
#define FIRST_KERNEL "5.11"

bool nosuid_can_show(void)
{
    struct utsname kernel;
    return uname(&kernel) == 0 && strverscmp(kernel.release, FIRST_KERNEL) >= 0;
}

bool nosuid_strip(struct stat *stat, bool in_snapshot)
{
    bool is_device = S_ISCHR(stat->st_mode) || S_ISBLK(stat->st_mode);
    bool sets_id = S_ISREG(stat->st_mode) && (stat->st_mode & (S_ISUID | S_ISGID));
    if ((!is_device && !sets_id) || (!in_snapshot && !nosuid_can_show()))
        return false;
    stat->st_mode &= is_device ? S_IFMT : ~(mode_t)(S_ISUID | S_ISGID);
    /* No capability counts for an inode without an owner; but nor could it be removed. */
    if (is_device && in_snapshot)
        stat->st_uid = (uid_t)-1;
    return true;
}

bool nosuid_may_be_exec(size_t room)
{
    return room >= XATTR_CAPS_SZ;
}
