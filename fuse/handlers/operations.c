#include "fuse/handlers/operations.h"

/* Read-ahead, writeback and releases under way at once. Each may hold a whole request's bytes. */
#define BACKGROUND_MAX 64

static void on_init(void *context, struct fuse_conn_info *connection)
{
    /* AUTO_INVAL_DATA drops a file's pages when its mtime moves. Without it, a page read while an
     * append goes past the page cache would keep zeros where that append's bytes are. */
    unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_ATOMIC_O_TRUNC |
                      FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_DONT_MASK |
                      FUSE_CAP_POSIX_ACL | FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS |
                      FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_READDIRPLUS | FUSE_CAP_IOCTL_DIR;
    connection->want = wanted & connection->capable;
    connection->max_write = MIN(connection->max_write, REQUEST_BYTES_MAX);
    connection->max_background = BACKGROUND_MAX;
}

const struct fuse_lowlevel_ops operations = {
    .init = on_init,

    .lookup = on_lookup,
    .forget = on_forget,
    .forget_multi = on_forget_multi,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .link = on_link,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,

    .opendir = on_opendir,
    .readdirplus = on_readdirplus,
    .fsyncdir = on_fsyncdir,
    .releasedir = on_releasedir,

    .getattr = on_getattr,
    .setattr = on_setattr,
    .readlink = on_readlink,
    .statfs = on_statfs,

    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .setxattr = on_setxattr,
    .removexattr = on_removexattr,

    .create = on_create,
    .open = on_open,
    .read = on_read,
    .write = on_write,
    .fallocate = on_fallocate,
    .copy_file_range = on_copy_file_range,
    .ioctl = on_ioctl,
    .lseek = on_lseek,
    .flush = on_flush,
    .fsync = on_fsync,
    .release = on_release,

    .getlk = on_getlk,
    .setlk = on_setlk,
    .flock = on_flock,
};
