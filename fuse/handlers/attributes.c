/* attributes.c: what stat, readlink and statfs tell, and the calls that change it. */
#include "client/trees/trees.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/cache/mappings.h"
#include "fuse/cache/moves.h"
#include "fuse/handlers/operations.h"
#include "fuse/intent/intent.h"
#include "fuse/rights/rights.h"
#include "fuse/unmount/unmount.h"
#include "fuse/views/views.h"

static void reply_attr(fuse_req_t request, int result, struct client_attr *attr, bool for_getattr)
{
    if (reply_error(request, result))
        return;
    double timeout = views_give_attr(mount_of(request), attr, for_getattr);
    fuse_reply_attr(request, &attr->stat, timeout);
}

static void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    struct client_attr attr;
    int result =
        creates_answer_check(request, ino, &attr) ? 0 : client_getattr(mount->client, ino, &attr);
    if (result == 0 && !mount->is_view &&
        moves_await(mount->moves, fuse_req_ctx(request)->pid, &attr))
        result = client_getattr(mount->client, ino, &attr);
    if (result == -ESTALE && kernel_cache_last_of_special(mount->cache, ino, &attr.stat)) {
        attr.stat.st_nlink = 0;
        attr.valid_until_ns = 0;
        result = 0;
    }
    reply_attr(request, result, &attr, true);
}

static struct client_setattr change_of(const struct stat *wanted, int fields)
{
    const struct timespec now = {.tv_nsec = UTIME_NOW};
    return (struct client_setattr){
        .set_mode = fields & FUSE_SET_ATTR_MODE,
        .set_uid = fields & FUSE_SET_ATTR_UID,
        .set_gid = fields & FUSE_SET_ATTR_GID,
        .set_size = fields & FUSE_SET_ATTR_SIZE,
        .set_atime = fields & FUSE_SET_ATTR_ATIME,
        .set_mtime = fields & FUSE_SET_ATTR_MTIME,
        .mode = wanted->st_mode & ALLPERMS,
        .uid = wanted->st_uid,
        .gid = wanted->st_gid,
        .size = (uint64_t)wanted->st_size,
        .atime = fields & FUSE_SET_ATTR_ATIME_NOW ? now : wanted->st_atim,
        .mtime = fields & FUSE_SET_ATTR_MTIME_NOW ? now : wanted->st_mtim,
    };
}

/* The kernel sends a change of nothing for chown(-1, -1), which only the owner may use to clear
 * the bits, and before a write to a privileged file, which clears them by itself. */
static int also_clear_setid(fuse_req_t request, uint64_t ino, bool only_for_owner,
                            struct client_setattr *change)
{
    struct client_attr attr;
    int result = client_getattr(mount_of(request)->client, ino, &attr);
    if (result == 0 && (attr.stat.st_mode & (S_ISUID | S_ISGID)) &&
        (!only_for_owner || fuse_req_ctx(request)->uid == attr.stat.st_uid ||
         caller_is_capable(request, CAP_FOWNER)))
        privileges_clear_setid(request, &attr.stat, change);
    return result;
}

static void on_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *wanted, int fields,
                       struct fuse_file_info *info)
{
    struct mount *mount = mount_of(request);
    struct client_setattr change = change_of(wanted, fields);
    struct client_attr attr;
    int result = 0;

    if (fields == 0 || (!change.set_mode && request_clears_setid(request)))
        result = also_clear_setid(request, ino, fields == 0, &change);
    if (result == 0)
        result = client_setattr(mount->client, ino, &change, &attr);
    if (change.set_size && !mount->is_view)
        mappings_note_zeros(mount->mappings, ino, (uint64_t)wanted->st_size,
                            result == 0 ? UINT64_MAX : 0);
    if (fields == 0 || (change.mode & (S_ISUID | S_ISGID)))
        mount->privilege_changes++;
    reply_attr(request, result, &attr, false);
}

static void on_readlink(fuse_req_t request, fuse_ino_t ino)
{
    g_autoptr(GBytes) target = NULL;
    int result = client_readlink(mount_of(request)->client, ino, &target);
    reply_bytes(request, result, span_of_bytes(target));
}

static void on_statfs(fuse_req_t request, fuse_ino_t ino)
{
    if (barrier_takes(mount_of(request)->barrier, request))
        return;
    struct statvfs space;
    int result = trees_statfs(mount_of(request)->client, ino, &space);
    if (!reply_error(request, result))
        fuse_reply_statfs(request, &space);
}

void add_attribute_handlers(struct fuse_lowlevel_ops *table)
{
    table->getattr = on_getattr;
    table->setattr = on_setattr;
    table->readlink = on_readlink;
    table->statfs = on_statfs;
}
