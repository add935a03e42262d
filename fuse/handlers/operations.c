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

struct fuse_lowlevel_ops operations(void)
{
    struct fuse_lowlevel_ops table = {.init = on_init};
    add_name_handlers(&table);
    add_directory_handlers(&table);
    add_attribute_handlers(&table);
    add_xattr_handlers(&table);
    add_file_handlers(&table);
    add_lock_handlers(&table);
    return table;
}
