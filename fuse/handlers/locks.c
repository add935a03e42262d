/* locks.c: fcntl and flock locks. */
#include <sys/file.h>

#include "fuse/handlers/operations.h"
#include "fuse/locks/locks.h"

/* A lock on this byte alone belongs to its handle, as an OFD lock does. Java has none of those, and
 * would lose a writer's lock whenever it read the file. */
#define HANDLE_BYTE (INT64_C(1) << 62)

static struct client_lock lock_of(const struct flock *range, const struct fuse_file_info *info)
{
    return (struct client_lock){
        .owner = range->l_start == HANDLE_BYTE && range->l_len == 1 ? info->fh : info->lock_owner,
        .type = range->l_type,
        .start = (uint64_t)range->l_start,
        .end = range->l_len ? (uint64_t)range->l_start + (uint64_t)range->l_len - 1 : INT64_MAX,
        .pid = (uint32_t)range->l_pid,
    };
}

static void on_getlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info,
                     struct flock *range)
{
    struct client_lock lock = lock_of(range, info);
    int result = locks_get(mount_of(request), handle_of(info), &lock);
    if (reply_error(request, result))
        return;
    struct flock found = {
        .l_type = (short)lock.type,
        .l_start = (off_t)lock.start,
        .l_len = lock.end >= INT64_MAX ? 0 : (off_t)(lock.end - lock.start + 1),
        .l_pid = (pid_t)lock.pid,
    };
    fuse_reply_lock(request, &found);
}

static void on_setlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info,
                     struct flock *range, int wait)
{
    struct client_lock lock = lock_of(range, info);
    reply_result(request, locks_set_for_kernel(request, handle_of(info), &lock, wait));
}

static void on_flock(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info, int operation)
{
    struct client_lock lock = {
        .owner = info->lock_owner,
        .is_flock = true,
        .type = operation & LOCK_EX ? F_WRLCK : (operation & LOCK_SH ? F_RDLCK : F_UNLCK),
        .end = INT64_MAX,
        .pid = (uint32_t)fuse_req_ctx(request)->pid,
    };
    bool wait = !(operation & LOCK_NB);
    reply_result(request, locks_set_for_kernel(request, handle_of(info), &lock, wait));
}

void add_lock_handlers(struct fuse_lowlevel_ops *table)
{
    table->getlk = on_getlk;
    table->setlk = on_setlk;
    table->flock = on_flock;
}
