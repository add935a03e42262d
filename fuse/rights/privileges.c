/*
 * privileges.c: takes setuid, setgid and capabilities from a file that is changed, as ext4 does.
 * The kernel says when; it removes capabilities itself, except on a write past the page cache.
 */
#include <linux/xattr.h>

#include "fuse/cache/kernel_cache.h"
#include "fuse/rights/rights.h"

/* Another mount's chmod or setcap comes with a recall, if the file is leased. If not, as when many
 * mounts write it, a handle's writes look for one this often. */
#define UNLEASED_PLAIN_NS MILLISECONDS(10)

bool privileges_keep_setgid(fuse_req_t request, const struct stat *file)
{
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    /* Or setfacl by the machine's root, whom we may not see, would strip shared directories. */
    return (!it.is_known && !it.who.uid) || rights_keep_setgid(&it.who, file->st_uid, file->st_gid);
}

void privileges_clear_setid(fuse_req_t request, const struct stat *file,
                            struct client_setattr *change)
{
    mode_t mode = file->st_mode & ~S_ISUID;
    if ((mode & S_ISGID) && ((mode & S_IXGRP) || !privileges_keep_setgid(request, file)))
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

/* The kernel says `clear_setid` only of a caller without CAP_FSETID. Otherwise we have to `ask`. */
static int drop(fuse_req_t request, struct handle *handle, bool clear_setid, bool ask)
{
    struct mount *mount = mount_of(request);
    uint64_t changes =
        mount->privilege_changes + kernel_cache_recalls_of(mount->cache, handle->ino);
    if ((!clear_setid && !handle->direct) ||
        (handle->plain_at_change == changes && env_now(mount->env) < handle->plain_until_ns))
        return 0;

    struct client_attr attr;
    struct client_setattr change = {0};
    int result = handle->direct ? remove_capabilities(mount->client, handle->ino) : 0;
    if (result == 0)
        result = client_getattr(mount->client, handle->ino, &attr);
    if (result == 0 && clear_setid && (attr.stat.st_mode & (S_ISUID | S_ISGID)) &&
        !(ask && caller_is_capable(request, CAP_FSETID)))
        privileges_clear_setid(request, &attr.stat, &change);
    if (change.set_mode) {
        result = client_setattr(mount->client, handle->ino, &change, &attr);
        kernel_cache_drop_attr(mount->cache, handle->ino);
    }
    if (result == 0 && !(attr.stat.st_mode & (S_ISUID | S_ISGID))) {
        handle->plain_at_change = changes;
        handle->plain_until_ns = MAX(attr.valid_until_ns, env_after(mount->env, UNLEASED_PLAIN_NS));
    }
    return result;
}

int privileges_before_write(fuse_req_t request, struct handle *handle, bool clear_setid)
{
    return drop(request, handle, clear_setid, false);
}

int privileges_before_edit(fuse_req_t request, struct handle *handle)
{
    return drop(request, handle, true, true);
}

int privileges_before_share(fuse_req_t request, uint64_t ino)
{
    return privileges_before_edit(request, &(struct handle){.ino = ino, .direct = true});
}
