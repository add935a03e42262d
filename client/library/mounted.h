/* mounted.h: the calls of rfs.h as system calls beneath a mount point, whose descriptor is `root`.
 */
#pragma once
#include "client/library/steps.h"

int mounted_stat(int root, const struct path_call *call);
int mounted_mkdir(int root, const struct path_call *call);
int mounted_unlink(int root, const struct path_call *call);
int mounted_rmdir(int root, const struct path_call *call);
int mounted_rename(int root, const struct path_call *call);
int mounted_create(int root, const struct path_call *call);
int mounted_list(int root, const char *path, rfs_visitor *visit, void *context);
int mounted_fetch(int root, const char *path, size_t limit, GBytes **out);

/* Returns a descriptor, for the calls below. */
int mounted_open(int root, const char *path, int flags, uint32_t mode);

int mounted_fstat(int fd, struct rfs_stat *out);
ssize_t mounted_pread(int fd, void *buffer, size_t size, uint64_t offset);
ssize_t mounted_pwrite(int fd, struct span data, uint64_t offset);
int mounted_fsync(int fd);
int mounted_close(int fd);

/* Each returns a descriptor: of the top directory, never 0; of a directory to start paths at; and
 * of a file or directory that is to be asked about. */
int mounted_open_top(int root);
int mounted_open_root(int root, const char *path);
int mounted_open_any(int root, const char *path);
