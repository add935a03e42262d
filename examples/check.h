/* What the examples share: they connect, and end at the first error. */
#include <rfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline int64_t check(int64_t result, const char *what)
{
    if (result < 0) {
        fprintf(stderr, "cannot %s: %s\n", what, strerror((int)-result));
        exit(1);
    }
    return result;
}

/* Through a mount, so that any user can run them. rfs_connect() would do as well. */
static inline struct rfs *connect_to(const char *mount_point)
{
    struct rfs *fs;
    check(rfs_connect_mount(mount_point, &fs), "connect");
    return fs;
}
