/* sum.c: fingerprints. */
#include <errno.h>

#include "client/io/fingerprint.h"
#include "client/library/mounted.h"

static int step_sum(const struct caller *caller, const struct path_call *call)
{
    struct client_entry entry;
    int error =
        client_resolve(caller->client, &caller->who, span_of_text(call->path), true, &entry);
    if (error)
        return error;
    const struct stat *inode = &entry.attr.stat;
    if ((error = client_access(caller->client, &caller->who, inode->st_ino, R_OK)))
        return error;
    return client_sum(caller->client, inode->st_ino, SUM_WHOLE_FILE, call->out);
}

static int sum_on_mount(int root, const struct path_call *call)
{
    int fd = mounted_open(root, call->path, O_RDONLY, 0);
    if (fd < 0)
        return fd == -ENXIO ? -EINVAL : fd;
    int error = fingerprint_file(fd, SUM_WHOLE_FILE, NULL, call->out);
    mounted_close(fd);
    return error;
}

int rfs_sum(struct rfs *fs, const char *path, uint64_t *sum)
{
    return call_by_path(fs, (struct path_call){step_sum, sum_on_mount, path, .out = sum});
}
