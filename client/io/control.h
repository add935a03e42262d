/* control.h: how a program without a key asks its mount for what POSIX has no call for. */
#pragma once

#include <sys/ioctl.h>

#include "client/io/descriptor.h"
#include "format/trees.h"

#define CONTROL_TICKET_BYTES 16
#define CONTROL_RANGES_MAX 256 /* in one request */

/* A packed ControlRequest on the way in, and a ControlReply on the way out. */
struct control_buffer {
    uint32_t size;
    uint8_t bytes[16000];
};

#define CONTROL_IOCTL _IOWR('R', 0xf5, struct control_buffer)

/*
 * The kernel passes an ioctl on even from a read-only mount, but not setxattr. So a request that
 * changes anything gives -ENOKEY unless the thread has just set one of these xattrs to the same
 * packed request: its *permit*. The kernel lets anybody set the first, and only a holder of
 * CAP_SYS_ADMIN the second.
 */
#define CONTROL_PERMIT_XATTR "system.rfs.pass"
#define CONTROL_ADMIN_PERMIT_XATTR "trusted.rfs.pass"

/* Names under this are calls too, and are not stored. docs/reference/xattrs.md has each. */
#define CONTROL_XATTR_PREFIX "user.rfs."
#define CLUSTER_XATTR CONTROL_XATTR_PREFIX "cluster"
#define TREE_XATTR CONTROL_XATTR_PREFIX "tree"

/* The id of the cluster that the path, or with no path the open file, is on; or 0 for another
 * filesystem. The caller must be allowed to read it. */
uint64_t control_cluster_of(int fd, const char *path);

/* A request with this verb and nothing else. */
Pb__ControlRequest control_request(Pb__ControlRequest__Verb verb);

/* About the file or directory that is open as `fd`. Gives -ENOTTY if that is not on RFS. *out,
 * unless `out` is NULL, is for message_free(). */
int control_call(int fd, const Pb__ControlRequest *request, Pb__ControlReply **out);

/* An expiry needs a permit from the directory too, which `path` leads through to what is open as
 * `fd`. Gives -EBUSY for a mount point, as rm would. */
int control_expire(int fd, const char *path, uint64_t seconds);

/* Stands for bytes that the holder of a descriptor may read, for as long as that is open. */
struct control_range {
    uint8_t ticket[CONTROL_TICKET_BYTES];
    uint64_t offset, size;
};

int control_ticket(int fd, struct control_range *range);
/* Takes the ticket out of a reply. */
int control_take_ticket(const Pb__ControlReply *reply, struct control_range *range);
Pb__ControlRange control_encode(const struct control_range *range);

/* As client_share(); UINT64_MAX as the offset appends, CONTROL_RANGES_MAX at a time. */
int64_t control_share(int fd, uint64_t offset, const struct control_range *ranges, size_t count);
