/*
 * client.h: the filesystem by inode number, as FUSE, the simulator and librfs use it.
 *
 * Calls wait, so they need a fiber. They return 0, a count or a negative errno: -EINTR if the fiber
 * is interrupted, -ETIMEDOUT after the configured timeout, -ESTALE for an inode that is gone.
 * Permissions are the caller's to check, but for the calls by path; on a mount the kernel does so.
 */
#pragma once
#include <sys/stat.h>

#include "base/config/config.h"
#include "base/fiber.h"

struct client;
struct client_file;    /* an open file */
struct client_listing; /* an open directory */

struct client_user {
    uint32_t uid, gid, umask;
};

struct client_attr {
    struct stat stat;        /* with what this client has written and not yet committed */
    uint64_t parent;         /* of a directory */
    uint64_t valid_until_ns; /* a cache above may keep the attributes so long; 0 for not at all */
    uint32_t copies;         /* of its data; 0 for the cluster's setting, and in a view */
};

struct client_entry {
    struct client_attr attr;
    uint64_t valid_until_ns; /* the same for the name */
    uint32_t snapshot;       /* from a shelf (view/view.h): the one that it leads into */
};

/* How the client empties a cache above it. Both run in a fiber, and return once that cache can no
 * longer serve the old state, by `until_ns` at the latest. */
struct client_cache_above {
    void (*drop_name)(void *context, uint64_t directory, struct span name, uint64_t until_ns);
    void (*drop_inode)(void *context, uint64_t ino, bool pages_too, uint64_t until_ns);
    void *context;
    void (*recalled)(void *context, uint64_t lease_key); /* or NULL; must not wait */
    void (*lost_lock)(void *context);                    /* likewise */
};

/* `config` and `node` must outlive it; `above` may be NULL. Does not wait. */
struct client *client_new(struct env *env, const struct config *config,
                          const struct node_config *node, const struct client_cache_above *above);
/* Commits what is buffered, and tells the servers that its locks and leases are free. */
int client_leave(struct client *client);
void client_destroy(struct client *client); /* after env_stop(); frees open handles too */

/* Does any metaserver renew its leases? */
bool client_is_served(struct client *client);

struct router *client_router(struct client *client);

/* Every call works on a snapshot or a transaction too (view/view.h). These tell what it shows. */
struct client *client_live(struct client *client);       /* the client that it is a view of */
uint64_t client_root(const struct client *client);       /* where paths start */
uint32_t client_generation(const struct client *client); /* 0 unless it is a snapshot */

/* ---- Names ---- */

int client_lookup(struct client *client, uint64_t directory, struct span name,
                  struct client_entry *out);

/* Until when a cache above may keep a name that it has moved there by itself, or 0. Does not wait.
 */
uint64_t client_name_valid_until(struct client *client, uint64_t directory, struct span name);

enum client_knowledge {
    NAME_IS_CACHED,   /* or its absence is */
    NAME_IS_UNCACHED, /* a lookup has to ask its directory */
    NAME_MAY_BRANCH,  /* the same, in a directory with subdirectories: it may pay to look ahead */
};

enum client_knowledge client_knowledge(struct client *client, uint64_t directory, struct span name);

/* For a walk, which needs of a directory only its rights. If they are cached but its times and its
 * count of links are not, gives it with old ones, which no cache above may keep. It is the one that
 * the name leads to in `ino`, or for an empty name `ino` itself. Does not wait. */
bool client_glance(struct client *client, uint64_t ino, struct span name, struct client_entry *out);

/* Says that the names of the path are about to be looked up in turn, from this directory on, and
 * caches what it can of them in one round. */
void client_look_ahead(struct client *client, uint64_t directory, struct span path);

/* A name in use gives -EEXIST. Only client_mknod() takes the type from `mode`. */
int client_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
                 struct span name, uint32_t mode, struct client_entry *out);
int client_create(struct client *client, const struct client_user *user, uint64_t directory,
                  struct span name, uint32_t mode, struct client_entry *out);
int client_mknod(struct client *client, const struct client_user *user, uint64_t directory,
                 struct span name, uint32_t mode, uint64_t rdev, struct client_entry *out);
int client_symlink(struct client *client, const struct client_user *user, uint64_t directory,
                   struct span name, struct span target, struct client_entry *out);
int client_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
                struct client_entry *out);
int client_unlink(struct client *client, uint64_t directory, struct span name);
int client_rmdir(struct client *client, uint64_t directory, struct span name);
/* `flags` may be RENAME_NOREPLACE or RENAME_EXCHANGE. */
int client_rename(struct client *client, uint64_t from_directory, struct span from_name,
                  uint64_t to_directory, struct span to_name, unsigned flags);

struct client_dirent {
    struct span name;
    uint64_t ino, cookie;
    uint32_t type;                    /* the S_IFMT bits */
    const struct client_entry *entry; /* if asked for and at hand, else NULL */
};

/* Returns false if it has no room for this entry. Must not wait. */
typedef bool client_dirent_visitor(void *context, const struct client_dirent *dirent);

int client_opendir(struct client *client, uint64_t directory, struct client_listing **out);
/* Visits some of the entries after the cookie, "." and ".." first; none only at the end. */
int client_readdir(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                   client_dirent_visitor *visit, void *context);
void client_closedir(struct client_listing *listing);

/* ---- Attributes ---- */

int client_getattr(struct client *client, uint64_t ino, struct client_attr *out);
/* Where a directory is now. Gives -ESTALE if it has no name; the caller frees *name. */
int client_name_of(struct client *client, uint64_t directory, uint64_t *parent, char **name);
int client_readlink(struct client *client, uint64_t ino, GBytes **out);

struct client_setattr {
    bool set_mode, set_uid, set_gid, set_size, set_atime, set_mtime;
    uint32_t mode, uid, gid;
    uint64_t size;
    struct timespec atime, mtime; /* tv_nsec may be UTIME_NOW */
};

int client_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                   struct client_attr *out);

enum { CLIENT_XATTR_CLEAR_SETGID = 0x100 }; /* beside XATTR_CREATE and XATTR_REPLACE */

/* Not stored and not listed: on any inode, this client's id, cache size and requests, as lines of
 * a name and a value. */
#define CLIENT_COUNTERS_XATTR "rfs.counters"

int client_getxattr(struct client *client, uint64_t ino, struct span name, GBytes **out);
int client_listxattr(struct client *client, uint64_t ino, GBytes **out); /* each ends in a NUL */
int client_setxattr(struct client *client, uint64_t ino, struct span name, struct span value,
                    int flags);
int client_removexattr(struct client *client, uint64_t ino, struct span name);

/* ---- File data ---- */

/* Heeds O_ACCMODE, O_APPEND, O_TRUNC, O_SYNC and O_DSYNC. *keep_pages, unless NULL, says whether
 * a cache above may keep the pages that it has of this file. */
int client_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                bool *keep_pages);
/* Gives fewer bytes than asked only at the end of the file. */
int client_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out);
/* Writes all of it, or returns an error. CLIENT_APPEND as the offset writes at the end. */
#define CLIENT_APPEND UINT64_MAX
int client_write(struct client_file *file, uint64_t offset, struct span data);
/* The same for a mapping's pages, whose program hears of a failure only from fsync. */
int client_write_back(struct client_file *file, uint64_t offset, struct span data);
/* Waits until all that was written is on every copy, and seen by other clients. */
int client_commit(struct client_file *file);
/* The same for close(2), which also syncs a file that was rewritten (file/replace.c). */
int client_flush(struct client_file *file);
int client_fsync(struct client_file *file);
int client_fsyncdir(struct client *client, uint64_t directory);
/* Commits what is buffered for every file but one, or 0. Gives only a wait's error. */
int client_flush_all(struct client *client, uint64_t except_ino);
/* Puts all that this client has changed on disk. */
int client_sync(struct client *client);

/* Which changes return only once they are on disk, as under mount(8)'s `dirsync` and `sync`. For
 * writes that is the caller's to ask, with O_SYNC or client_fsync(). */
enum client_synchrony { CLIENT_SYNC_ON_REQUEST, CLIENT_SYNC_NAMES, CLIENT_SYNC_ALL };
void client_set_synchrony(struct client *client, enum client_synchrony synchrony);

/* `mode` as for fallocate(2). */
int client_fallocate(struct client_file *file, int mode, uint64_t offset, uint64_t size);
/* `whence` is SEEK_DATA or SEEK_HOLE. Returns the offset. */
int64_t client_seek(struct client_file *file, uint64_t offset, int whence);
/* Flushes, drops the locks of each owner that last locked through this handle, and frees it
 * whatever the result. */
int client_close(struct client_file *file);

/* ---- Sharing ---- */

/* Bytes of an open file, which may be a snapshot's. */
struct client_range {
    struct client_file *file;
    uint64_t offset, size;
};

/* Gives `to` what the ranges hold, one after another from `offset` or CLIENT_APPEND on, without
 * moving the bytes. Returns how many: fewer only if a range reaches past the end of its file. */
int64_t client_share(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                     size_t count);
/* Opens a nameless file that has what the range holds now, and returns its size. */
int64_t client_yank(const struct client_user *user, const struct client_range *range,
                    struct client_file **out);

/* ---- Trees: see also trees/trees.h ---- */

/* Makes a directory a tree, unless it is one, and waits until all below it has joined. */
int client_tree_create(struct client *client, uint64_t ino);

/* ---- Permissions, and calls by path ---- */

struct client_credentials {
    uint32_t uid, gid;
    const uint32_t *groups; /* the supplementary ones */
    size_t group_count;
    const struct Pb__Powers *powers; /* if NULL, user 0 has every capability and others none */
};

/* Gives -EACCES unless the mode, the ACL or a capability grants `mask`: R_OK, W_OK and X_OK. */
int client_access(struct client *client, const struct client_credentials *who, uint64_t ino,
                  int mask);

/* Walks a path as the kernel would, with search permission. The path, and a symlink's absolute
 * target, start at the cluster's root. `follow` is for a symlink at the end. */
int client_resolve(struct client *client, const struct client_credentials *who, struct span path,
                   bool follow, struct client_entry *out);

struct client_directory {
    uint64_t ino;
    uint32_t mode, uid, gid;
    bool plainly_writable; /* if not, client_access() has to decide */
};

/* client_resolve() of a directory that may be searched. It sends nothing for one that is leased,
 * even while this client is changing it. */
int client_resolve_directory(struct client *client, const struct client_credentials *who,
                             struct span path, struct client_directory *out);

/* Reads a whole regular file, a small one in one request. Gives -EFBIG if it has more than `limit`
 * bytes, -EISDIR for a directory and -EINVAL for a device, a pipe or a socket. */
int client_fetch(struct client *client, const struct client_credentials *who, struct span path,
                 size_t limit, GBytes **out);

/* ---- Locks ---- */

struct client_lock {
    uint64_t owner;
    bool is_flock;       /* flock(2) locks and byte ranges never conflict with each other */
    int type;            /* F_RDLCK, F_WRLCK or F_UNLCK */
    uint64_t start, end; /* inclusive; INT64_MAX for the end of the file */
    uint32_t pid;
};

/* Takes, changes or drops a lock. A conflict gives -EAGAIN unless `wait` is set. Dropping one that
 * is not held sends nothing. */
int client_setlock(struct client_file *file, const struct client_lock *lock, bool wait);
/* Replaces *lock by one that is in its way, or sets its type to F_UNLCK. */
int client_getlock(struct client_file *file, struct client_lock *lock);

/* Counts the locks that others took while this client was away, and its evictions. At each, what
 * was buffered is dropped, and the files that were open can no longer be changed. Dropping such a
 * lock gives -EIO. */
uint64_t client_losses(struct client *client);
/* The inode numbers of lost locks that their owners have yet to drop. The caller frees them. */
GArray *client_lost_locks(struct client *client);
bool client_file_predates_loss(const struct client_file *file);
/* Lets such a file be changed again, for a caller who knows that no lost lock guarded it. */
void client_file_resume(struct client_file *file);
/* Has fsync give -EIO, for stores through a mapping that the caller refused after such a loss. */
void client_file_note_dropped(struct client_file *file);
