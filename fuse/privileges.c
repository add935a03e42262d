#include "fuse/privileges.h"

#include <linux/xattr.h>

#include "fuse/kernel_cache.h"

/* How long a handle's writes go on before they look for another mount's chmod or setcap. */
#define PLAIN_FOR_NS SECONDS(1)

bool privileges_in_group(fuse_req_t request, gid_t group)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    if (caller->uid == 0 || caller->gid == group)
        return true;

    int room = fuse_req_getgroups(request, 0, NULL);
    if (room <= 0)
        return false;
    g_autofree gid_t *groups = g_new(gid_t, room);
    int count = fuse_req_getgroups(request, room, groups);
    for (int i = 0; i < MIN(count, room); i++) {
        if (groups[i] == group)
            return true;
    }
    return false;
}

void privileges_clear_setid(fuse_req_t request, const struct stat *file,
                            struct client_setattr *change)
{
    mode_t mode = file->st_mode & ~S_ISUID;
    if ((mode & S_ISGID) && ((mode & S_IXGRP) || !privileges_in_group(request, file->st_gid)))
        mode &= ~S_ISGID;
    if (mode != file->st_mode && !S_ISDIR(mode)) {
        change->set_mode = true;
        change->mode = mode & ALLPERMS;
    }
}

static int remove_capabilities(struct client *client, uint64_t ino)
{
    g_autoptr(GBytes) value = NULL;
    struct span name = span_of_text(XATTR_NAME_CAPS);
    int result = client_getxattr(client, ino, name, &value);
    if (result == 0)
        result = client_removexattr(client, ino, name);
    return result == -ENODATA ? 0 : result;
}

int privileges_before_write(fuse_req_t request, struct handle *handle, bool clear_setid)
{
    struct mount *mount = mount_of(request);
    uint64_t changes = mount->privilege_changes;
    if ((!clear_setid && !handle->direct) ||
        (handle->plain_at_change == changes && env_now(mount->env) < handle->plain_until_ns))
        return 0;

    struct client_attr attr;
    struct client_setattr change = {0};
    int result = handle->direct ? remove_capabilities(mount->client, handle->ino) : 0;
    if (result == 0)
        result = client_getattr(mount->client, handle->ino, &attr);
    if (result == 0 && clear_setid)
        privileges_clear_setid(request, &attr.stat, &change);
    if (change.set_mode) {
        result = client_setattr(mount->client, handle->ino, &change, &attr);
        kernel_cache_drop_attr(mount->cache, handle->ino);
    }
    if (result == 0 && !(attr.stat.st_mode & (S_ISUID | S_ISGID))) {
        handle->plain_at_change = changes;
        handle->plain_until_ns = env_after(mount->env, PLAIN_FOR_NS);
    }
    return result;
}

int privileges_before_share(fuse_req_t request, struct handle *handle)
{
    struct handle unchecked = {.ino = handle->ino, .direct = true};
    return privileges_before_write(request, &unchecked, fuse_req_ctx(request)->uid != 0);
}
