/*
 * table.h: what stands behind client.h. A client is a table of operations and the state that they
 * work on. The live tree (live/) is one implementation; snapshots and transactions (view/) are the
 * others, and are called *views*. client.c checks the arguments and passes each call on.
 */
#pragma once
#include <errno.h>
#include <fcntl.h>

#include "client/client.h"
#include "format/fetch.h"
#include "format/namespace.h"
#include "format/trees.h"
#include "rpc/router.h"

struct files;
struct sum;

/* The first member of an implementation's open file, and of its open directory. */
struct client_file {
    struct client *client;
    uint64_t ino;
    int flags;
};

struct client_listing {
    struct client *client;
    uint64_t directory;
    GList link; /* among the client's */
};

struct new_inode {
    uint32_t mode; /* with the type: any, a directory too */
    uint64_t rdev;
    struct span target; /* of a symlink */
    bool yanked;        /* a draft that only stands for another file's bytes, and is in no quota */
};

/* Gets an inode's mode, owners and xattrs as they were at one moment. `xattrs` may be NULL if there
 * are none. Must not wait. */
typedef int xattrs_reader(void *context, const Pb__Inode *inode, const Pb__Xattrs *xattrs);

/* Each is as the call of client.h, and gives -EROFS if it is NULL, unless its comment differs. */
struct client_ops {
    /* Both or neither. Each call of the first group runs between the two. */
    int (*enter)(struct client *client);
    void (*leave)(struct client *client);

    int (*lookup)(struct client *client, uint64_t directory, struct span name,
                  struct client_entry *out);
    int (*mkdir)(struct client *client, const struct client_user *user, uint64_t directory,
                 struct span name, uint32_t mode, struct client_entry *out);
    /* For client_create(), client_mknod() and client_symlink(). */
    int (*create)(struct client *client, const struct client_user *user, uint64_t directory,
                  struct span name, const struct new_inode *what, struct client_entry *out);
    int (*link)(struct client *client, uint64_t ino, uint64_t directory, struct span name,
                struct client_entry *out);
    int (*unlink)(struct client *client, uint64_t directory, struct span name);
    int (*rmdir)(struct client *client, uint64_t directory, struct span name);
    int (*rename)(struct client *client, uint64_t from_directory, struct span from_name,
                  uint64_t to_directory, struct span to_name, unsigned flags);
    int (*readdir)(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                   client_dirent_visitor *visit, void *context);

    int (*getattr)(struct client *client, uint64_t ino, struct client_attr *out);
    int (*readlink)(struct client *client, uint64_t ino, GBytes **out);
    int (*setattr)(struct client *client, uint64_t ino, const struct client_setattr *change,
                   struct client_attr *out);
    int (*read_xattrs)(struct client *client, uint64_t ino, xattrs_reader *read, void *context);
    int (*setxattr)(struct client *client, const Pb__SetXattrRequest *request); /* or removes it */

    int (*open)(struct client *client, uint64_t ino, int flags, struct client_file **out,
                bool *keep_pages);
    int (*read)(struct client_file *file, uint64_t offset, size_t size, GBytes **out);
    int (*write)(struct client_file *file, uint64_t offset, struct span data);
    int (*write_back)(struct client_file *file, uint64_t offset, struct span data);
    int (*fallocate)(struct client_file *file, int mode, uint64_t offset, uint64_t size);
    int64_t (*seek)(struct client_file *file, uint64_t offset, int whence);

    /* NULL if there is nothing to do. */
    int (*commit)(struct client_file *file);
    int (*flush)(struct client_file *file);
    int (*fsync)(struct client_file *file);
    int (*fsyncdir)(struct client *client, uint64_t directory);

    /* NULL gives -EOPNOTSUPP. */
    int64_t (*share)(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                     size_t count);
    int64_t (*yank)(const struct client_user *user, const struct client_range *range,
                    struct client_file **out);
    /* Readies the source of a share, and returns its size as its primary knows it. */
    int64_t (*offer)(struct client_file *file);

    /* The second group. Those on files are needed only where there is an `open`. */
    struct client_listing *(*opendir)(struct client *client, uint64_t directory);
    void (*closedir)(struct client_listing *listing);
    int (*close)(struct client_file *file);
    int (*setlock)(struct client_file *file, const struct client_lock *lock, bool wait);
    int (*getlock)(struct client_file *file, struct client_lock *lock);
    int (*sum)(struct sum *sum); /* see file/sum.h */
    /* As trees_control(). NULL gives -EOPNOTSUPP. */
    int (*control)(struct client *client, const struct client_credentials *who, uint64_t ino,
                   const Pb__ControlRequest *request, Pb__ControlReply **out);
    void (*destroy)(struct client *client);

    /* Short cuts along a path. With NULL, the path is walked name by name. */
    int (*fetch)(struct client *client, const struct client_credentials *who,
                 const Pb__FetchRequest *request, rpc_reply *reply);
    bool (*glance)(struct client *client, uint64_t ino, struct span name, struct client_entry *out);
    enum client_knowledge (*knowledge)(struct client *client, uint64_t directory, struct span name);
    void (*look_ahead)(struct client *client, uint64_t directory, struct span path);

    /* For leases and lost locks, which only the live tree has. NULL says 0, or does nothing. */
    uint64_t (*name_valid_until)(struct client *client, uint64_t directory, struct span name);
    bool (*predates_loss)(const struct client_file *file);
    void (*resume)(struct client_file *file);
    void (*note_dropped)(struct client_file *file);
    size_t (*cache_bytes)(const struct client *client);
};

struct client {
    const struct client_ops *ops;
    struct client *live; /* itself, or the one that it is a view of */
    uint64_t root;       /* of a view */
    uint32_t generation; /* of a snapshot, or 0 */
    GQueue listings;     /* that are open */

    /* A view shares these with its live client. */
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    struct client_cache_above above; /* its functions are NULL if there is none */
    struct rpc *rpc;
    struct router *router;
    struct slice_client *slices;
    struct cache *cache;
    struct peers *peers;
    struct handles *handles;
    struct prefetch *prefetch;
    struct durable *durable;
    struct files *files;

    /* What session/ tells file/, which is above it. Neither waits. */
    void (*on_layout)(struct files *files, const Pb__Attr *attr); /* extents came with an inode */
    void (*on_loss)(struct files *files);                         /* a lock has been lost */

    /* Only the live client's count. */
    bool owns_rpc;
    GQueue views;                  /* of struct client */
    struct tree_space *tree_space; /* trees/space.c */
};

static inline bool client_is_live(const struct client *client)
{
    return client->live == client;
}

static inline bool client_file_may_write(const struct client_file *file)
{
    return (file->flags & O_ACCMODE) != O_RDONLY;
}

/* The operations that client.h has no call for. */
int client_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, void *context);
int client_change_xattr(struct client *client, const Pb__SetXattrRequest *request);
int64_t client_offer(struct client_file *file);
