/*
 * mount.h: what the handlers of kernel requests share. Each handler runs in a fiber of its own,
 * calls the client, and replies. The kernel's node ids are the cluster's inode numbers; only
 * channel.c and kernel_cache.c see that it calls the mount's root 1.
 */
#pragma once
#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdio.h>

#include "client/client.h"

struct mount {
    struct env *env;
    struct client *client;
    uint64_t root;    /* the directory that is mounted */
    const char *path; /* of the mount point, resolved */
    dev_t device;     /* once it is mounted */
    struct channel *channel;
    const struct fuse_in_header *current; /* the request whose handler was the last to start */
    struct kernel_cache *cache;
    struct moves *moves;
    struct mappings *mappings;
    struct barrier *barrier;
    FILE *table; /* of mounts, in which sync.c looks for changes; or NULL */
    struct locks *locks;
    struct lost_locks *lost_locks;
    GHashTable *handles; /* owns those that are open */
    GHashTable *entered; /* for each fiber whose request is about a view, that view */
    struct views *views;
    struct creates *creates;
    struct ahead *ahead;
    struct control *control;
    bool is_view;               /* see views.h */
    uint64_t privilege_changes; /* counts the calls that may have made some file privileged */
};

/* An open file. */
struct handle {
    struct client_file *file;
    uint64_t ino;
    pid_t opener;         /* the thread */
    bool fenced, refused; /* see lost_locks.h; the second once that has dropped some stores */
    bool direct;          /* its reads and writes pass the page cache by */
    bool writable, in_view;
    bool executed;    /* execve(2) opened it */
    bool mappable;    /* for writing: mappings.h knows of it */
    bool synchronous; /* it was opened with O_SYNC or O_DSYNC, which the client heeds by itself */
    bool flushed;     /* a descriptor of it was closed, so the last close() may be over */

    /* The file had no setuid bit or the like, which holds until either of these has passed. */
    uint64_t plain_until_ns, plain_at_change;
};

/* The mount, or the view within it that the request is about. */
struct mount *mount_of(fuse_req_t request);

static inline void *pointer_of(const struct fuse_file_info *info)
{
    return (void *)(uintptr_t)info->fh; /* NOLINT(performance-no-int-to-ptr) */
}

static inline struct handle *handle_of(const struct fuse_file_info *info)
{
    return pointer_of(info);
}

/* Every result passes here on its way to the kernel. */
int error_for_kernel(int result);

/* Answers with 0 or a negative errno. */
static inline void reply_result(fuse_req_t request, int result)
{
    fuse_reply_err(request, -error_for_kernel(result));
}

/* Answers only if the result is an error, and returns whether it was. */
static inline bool reply_error(fuse_req_t request, int64_t result)
{
    if (result < 0)
        reply_result(request, (int)result);
    return result < 0;
}

static inline void reply_bytes(fuse_req_t request, int result, struct span bytes)
{
    if (!reply_error(request, result))
        fuse_reply_buf(request, (const char *)bytes.data, bytes.size);
}
