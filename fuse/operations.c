#include "fuse/operations.h"

/* Read-ahead, writeback and releases under way at once. Each may hold a whole request's bytes. */
#define BACKGROUND_MAX 64

static void handle_init(void *context, struct fuse_conn_info *connection)
{
    /* AUTO_INVAL_DATA drops a file's pages when its mtime moves. Without it, a page read while an
     * append goes past the page cache would keep zeros where that append's bytes are. */
    unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_ATOMIC_O_TRUNC |
                      FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_DONT_MASK |
                      FUSE_CAP_POSIX_ACL | FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS |
                      FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_READDIRPLUS;
    connection->want = wanted & connection->capable;
    connection->max_write = MIN(connection->max_write, REQUEST_BYTES_MAX);
    connection->max_background = BACKGROUND_MAX;
}

const struct fuse_lowlevel_ops operations = {
    .init = handle_init,

    .lookup = handle_lookup,
    .forget = handle_forget,
    .forget_multi = handle_forget_multi,
    .mknod = handle_mknod,
    .mkdir = handle_mkdir,
    .symlink = handle_symlink,
    .link = handle_link,
    .unlink = handle_unlink,
    .rmdir = handle_rmdir,
    .rename = handle_rename,

    .opendir = handle_opendir,
    .readdirplus = handle_readdirplus,
    .fsyncdir = handle_fsyncdir,
    .releasedir = handle_releasedir,

    .getattr = handle_getattr,
    .setattr = handle_setattr,
    .readlink = handle_readlink,
    .statfs = handle_statfs,

    .getxattr = handle_getxattr,
    .listxattr = handle_listxattr,
    .setxattr = handle_setxattr,
    .removexattr = handle_removexattr,

    .create = handle_create,
    .open = handle_open,
    .read = handle_read,
    .write = handle_write,
    .fallocate = handle_fallocate,
    .lseek = handle_lseek,
    .flush = handle_flush,
    .fsync = handle_fsync,
    .release = handle_release,

    .getlk = handle_getlk,
    .setlk = handle_setlk,
    .flock = handle_flock,
};
