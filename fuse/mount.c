#include "fuse/mount.h"

#include "client/io/errors.h"

struct mount *mount_of(fuse_req_t request)
{
    struct mount *mount = fuse_req_userdata(request);
    struct mount *view = g_hash_table_size(mount->entered)
                             ? g_hash_table_lookup(mount->entered, fiber_self())
                             : NULL;
    return view ? view : mount;
}

int error_for_kernel(int result)
{
    if (result == -ECANCELED)
        return -ENOTCONN; /* what every call gets once the daemon is gone */
    if (result == -ENOSYS)
        return -EOPNOTSUPP; /* or the kernel would never ask again, and take fsync for done */
    return (int)error_for_user(result);
}
