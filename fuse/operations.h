/* operations.h: the table of handlers. fuse_lowlevel.h has the contract of each. */
#pragma once
#include "fuse/mount.h"

#define REQUEST_BYTES_MAX MIB /* of one read or write */

extern const struct fuse_lowlevel_ops operations;

/* names.c */
void handle_lookup(fuse_req_t request, fuse_ino_t directory, const char *name);
void handle_forget(fuse_req_t request, fuse_ino_t ino, uint64_t lookups);
void handle_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets);
void handle_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                  dev_t rdev);
void handle_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode);
void handle_symlink(fuse_req_t request, const char *target, fuse_ino_t directory, const char *name);
void handle_link(fuse_req_t request, fuse_ino_t ino, fuse_ino_t directory, const char *name);
void handle_unlink(fuse_req_t request, fuse_ino_t directory, const char *name);
void handle_rmdir(fuse_req_t request, fuse_ino_t directory, const char *name);
void handle_rename(fuse_req_t request, fuse_ino_t from_directory, const char *from_name,
                   fuse_ino_t to_directory, const char *to_name, unsigned flags);
/* client_make() on behalf of the request's caller. */
int names_make(fuse_req_t request, uint64_t directory, const char *name,
               const struct client_new_inode *what, struct client_entry *out);

/* directories.c */
void handle_opendir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void handle_readdirplus(fuse_req_t request, fuse_ino_t ino, size_t size, off_t cookie,
                        struct fuse_file_info *info);
void handle_fsyncdir(fuse_req_t request, fuse_ino_t ino, int data_only,
                     struct fuse_file_info *info);
void handle_releasedir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);

/* attributes.c */
void handle_getattr(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void handle_setattr(fuse_req_t request, fuse_ino_t ino, struct stat *wanted, int fields,
                    struct fuse_file_info *info);
void handle_readlink(fuse_req_t request, fuse_ino_t ino);
void handle_statfs(fuse_req_t request, fuse_ino_t ino);

/* xattrs.c */
void handle_getxattr(fuse_req_t request, fuse_ino_t ino, const char *name, size_t room);
void handle_listxattr(fuse_req_t request, fuse_ino_t ino, size_t room);
void handle_setxattr(fuse_req_t request, fuse_ino_t ino, const char *name, const char *value,
                     size_t size, int flags);
void handle_removexattr(fuse_req_t request, fuse_ino_t ino, const char *name);

/* files.c */
void handle_create(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                   struct fuse_file_info *info);
void handle_open(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void handle_read(fuse_req_t request, fuse_ino_t ino, size_t size, off_t offset,
                 struct fuse_file_info *info);
void handle_write(fuse_req_t request, fuse_ino_t ino, const char *data, size_t size, off_t offset,
                  struct fuse_file_info *info);
void handle_fallocate(fuse_req_t request, fuse_ino_t ino, int mode, off_t offset, off_t size,
                      struct fuse_file_info *info);
void handle_lseek(fuse_req_t request, fuse_ino_t ino, off_t offset, int whence,
                  struct fuse_file_info *info);
void handle_flush(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);
void handle_fsync(fuse_req_t request, fuse_ino_t ino, int data_only, struct fuse_file_info *info);
void handle_release(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info);

/* locks.c */
void handle_getlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info,
                  struct flock *range);
void handle_setlk(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info,
                  struct flock *range, int wait);
void handle_flock(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info, int operation);
