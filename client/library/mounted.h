/* mounted.h: the calls of rfs.h as system calls beneath a mount point, whose descriptor is `root`.
 */
#pragma once
#include "client/io/descriptor.h"
#include "client/library/steps.h"

int mounted_stat(int root, const struct path_call *call);
int mounted_mkdir(int root, const struct path_call *call);
int mounted_unlink(int root, const struct path_call *call);
int mounted_rmdir(int root, const struct path_call *call);
int mounted_rename(int root, const struct path_call *call);
int mounted_create(int root, const struct path_call *call);
int mounted_list(int root, const char *path, rfs_visitor *visit, void *context);
int mounted_fetch(int root, const char *path, size_t limit, GBytes **out);

/* Both return a descriptor, the second only of a regular file. No link and no ".." leads out of the
 * mount. */
int mounted_open_any(int root, const char *path, int flags, uint32_t mode);
int mounted_open(int root, const char *path, int flags, uint32_t mode);

int mounted_fstat(int fd, struct rfs_stat *out);
ssize_t mounted_pread(int fd, void *buffer, size_t size, uint64_t offset);
ssize_t mounted_pwrite(int fd, struct span data, uint64_t offset);

/* Returns a descriptor of the top directory, which is never 0. */
int mounted_open_top(int root);
