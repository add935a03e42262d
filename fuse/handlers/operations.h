/* operations.h: the table of handlers. fuse_lowlevel.h has the contract of each. */
#pragma once
#include "fuse/mount.h"

#define REQUEST_BYTES_MAX MIB /* of one read or write */

struct fuse_lowlevel_ops operations(void);

/* Each file of this folder adds its own. */
void add_name_handlers(struct fuse_lowlevel_ops *table);
void add_directory_handlers(struct fuse_lowlevel_ops *table);
void add_attribute_handlers(struct fuse_lowlevel_ops *table);
void add_xattr_handlers(struct fuse_lowlevel_ops *table);
void add_file_handlers(struct fuse_lowlevel_ops *table);
void add_lock_handlers(struct fuse_lowlevel_ops *table);

struct client_user user_of(fuse_req_t request); /* who a new inode belongs to */
