/* operations.h: the table of handlers. fuse_lowlevel.h has the contract of each. */
#pragma once
#include "fuse/mount.h"

#define REQUEST_BYTES_MAX MIB /* of one read or write */

extern const struct fuse_lowlevel_ops operations;

/* names.c */
void on_lookup(fuse_req_t request, fuse_ino_t directory, const char *name);
void on_forget(fuse_req_t request, fuse_ino_t ino, uint64_t lookups);
void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets);
void on_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode, dev_t rdev);
void on_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode);
void on_symlink(fuse_req_t request, const char *target, fuse_ino_t directory, const char *name);
void on_link(fuse_req_t request, fuse_ino_t ino, fuse_ino_t directory, const char *name);
void on_unlink(fuse_req_t request, fuse_ino_t directory, const char *name);
void on_rmdir(fuse_req_t request, fuse_ino_t directory, const char *name);
void on_rename(fuse_req_t request, fuse_ino_t from_directory, const char *from_name,
               fuse_ino_t to_directory, const char *to_name, unsigned flags);
struct client_user user_of(fuse_req_t request); /* who a new inode belongs to */

/* directories.c */
void on_opendir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void on_readdirplus(fuse_req_t request, fuse_ino_t ino, size_t size, off_t cookie,
                    struct fuse_file_info *info);
void on_fsyncdir(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info);
void on_releasedir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);

/* attributes.c */
void on_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void on_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *wanted, int fields,
                struct fuse_file_info *info);
void on_readlink(fuse_req_t request, fuse_ino_t ino);
void on_statfs(fuse_req_t request, fuse_ino_t ino);

/* xattrs.c */
void on_getxattr(fuse_req_t request, fuse_ino_t ino, const char *name, size_t room);
void on_listxattr(fuse_req_t request, fuse_ino_t ino, size_t room);
void on_setxattr(fuse_req_t request, fuse_ino_t ino, const char *name, const char *value,
                 size_t size, int flags);
void on_removexattr(fuse_req_t request, fuse_ino_t ino, const char *name);

/* files.c */
void on_create(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
               struct fuse_file_info *info);
void on_open(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void on_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
             struct fuse_file_info *info);
void on_write(fuse_req_t request, fuse_ino_t ino, const char *data, size_t size, off_t offset,
              struct fuse_file_info *info);
void on_fallocate(fuse_req_t request, fuse_ino_t ino, int mode, off_t offset, off_t size,
                  struct fuse_file_info *info);
void on_copy_file_range(fuse_req_t request, fuse_ino_t from_ino, off_t from_offset,
                        struct fuse_file_info *from, fuse_ino_t to_ino, off_t to_offset,
                        struct fuse_file_info *to, size_t size, int flags);
void on_ioctl(fuse_req_t request, fuse_ino_t ino, unsigned command, void *argument,
              struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
              size_t out_size);
void on_lseek(fuse_req_t request, fuse_ino_t ino, off_t offset, int whence,
              struct fuse_file_info *info);
void on_flush(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void on_fsync(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info);
void on_release(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);

/* locks.c */
void on_getlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info, struct flock *range);
void on_setlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info, struct flock *range,
              int wait);
void on_flock(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info, int operation);
