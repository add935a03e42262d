/*
 * rfs.h: librfs, the RFS filesystem without a mount. Link with `pkg-config --cflags --libs librfs`.
 *
 * Results   A call returns 0 or a count, or else a negative errno: the one that the system call of
 *           the same name would give. errno itself means nothing afterwards. A call waits through
 *           any outage, or gives -ETIMEDOUT after `call_timeout` if that is set; a change that
 *           timed out may still take effect.
 * Paths     They start at the root of the filesystem, with or without a leading slash. So does a
 *           symbolic link whose target is absolute.
 * Rights    Each call has those of the caller's effective user, groups and capabilities at that
 *           moment.
 * Threads   Any number may call at once, on the same handles too, but nothing may use a handle that
 *           is being closed. A signal does not interrupt a call. After fork() the child has to
 *           connect for itself: the parent's handles give it -ENOTCONN.
 *
 * Later versions add functions, settings and flags, and give meaning to reserved fields. They
 * change nothing that is here.
 */
#ifndef RFS_H
#define RFS_H

#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The library's version, such as "0.1.0". */
const char *rfs_version(void);

/* Frees what a call has handed over. Ignores NULL. */
void rfs_free(void *memory);

/* ---- Connecting ---- */

struct rfs;

/*
 * Returns once the cluster serves. `conf` is the path of rfs.conf, whose client key the caller must
 * be able to read; NULL means $RFS_CONF, and then /etc/rfs/rfs.conf.
 *
 * `settings` is NULL, or a list of "KEY=VALUE" that ends with NULL:
 *   log=stderr     says there what happens; by default nothing is printed
 *   key=admin      uses the admin key, for backups
 *   umask=022      for new files and directories; by default that of the process, as it is now
 *   any key of [cluster] in rfs.conf, such as call_timeout=10s or client_cache=32MiB
 *
 * Gives -EINVAL for a wrong setting, -ENOKEY if the configuration or its key cannot be used,
 * -EACCES if the servers refuse the key, and -ETIMEDOUT if they do not answer. *why, unless `why`
 * is NULL, then gets a sentence for the user, which is for rfs_free().
 */
int rfs_connect(const char *conf, const char *const *settings, struct rfs **out, char **why);

/*
 * For a user without a key: every call becomes system calls on this mount of RFS, and no path leads
 * out of it. So a signal may give -EINTR, the mount's timeout and the process's umask hold, a child
 * may use the handles, and a queue makes its calls one by one. Gives -EINVAL for a directory that
 * is not the top of a FUSE mount. Needs Linux 5.6.
 */
int rfs_connect_mount(const char *mount_point, struct rfs **out);

/* Close the files and queues first. Frees `fs` whatever the result, and ignores NULL. */
int rfs_disconnect(struct rfs *fs);

/* ---- Names ---- */

struct rfs_time {
    int64_t sec, nsec;
};

struct rfs_stat {
    uint64_t ino, size;
    uint64_t stored_bytes; /* of one copy; holes take none */
    uint64_t rdev;
    uint32_t mode; /* with the type, for S_ISDIR() and the like */
    uint32_t nlink, uid, gid;
    struct rfs_time atime, mtime, ctime;
    uint64_t reserved[8]; /* zeros */
};

enum { RFS_NOFOLLOW = 1 }; /* of a symbolic link, describe the link itself */

int rfs_stat(struct rfs *fs, const char *path, unsigned flags, struct rfs_stat *out);
int rfs_mkdir(struct rfs *fs, const char *path, uint32_t mode);
int rfs_unlink(struct rfs *fs, const char *path);
int rfs_rmdir(struct rfs *fs, const char *path);

enum { RFS_NOREPLACE = 1, RFS_EXCHANGE = 2 }; /* as for renameat2() */

int rfs_rename(struct rfs *fs, const char *from, const char *to, unsigned flags);

/* Only the library makes these, so fields may be added at the end. */
struct rfs_entry {
    const char *name;
    uint64_t ino;
    uint32_t type; /* the S_IFMT bits of its mode */
};

/* `entry` lasts for the call. It runs on the caller's thread, and may use the library. */
typedef int rfs_visitor(void *context, const struct rfs_entry *entry);

enum { RFS_WILL_STAT = 1 }; /* fetch the attributes along with the names */

/* Visits each entry but "." and "..", in no useful order. A visitor that returns anything but 0
 * ends the listing, with that result. */
int rfs_list(struct rfs *fs, const char *path, unsigned flags, rfs_visitor *visit, void *context);

/* ---- Whole files ---- */

/* Makes a file with this content, as open() with O_CREAT and O_EXCL, write() and close() would.
 * Others may see it empty first, and a failure may leave it so. */
int rfs_create(struct rfs *fs, const char *path, uint32_t mode, const void *data, size_t size);

/* Reads a file: a small one in one request, however deep it lies. One of more than `limit` bytes
 * gives -EFBIG. *data is for rfs_free(), and has a NUL after its *size bytes. */
int rfs_fetch(struct rfs *fs, const char *path, size_t limit, void **data, size_t *size);

/* Gives a fingerprint of a file's content, its CRC-64/XZ, from stored checksums. It needs the right
 * to read. Gives -EINVAL for a special file, and -EBUSY for a large one that keeps changing. */
int rfs_sum(struct rfs *fs, const char *path, uint64_t *sum);

/* ---- Open files ---- */

struct rfs_file;

/* Opens a regular file. `flags` is O_RDONLY, O_WRONLY or O_RDWR, with any of O_CREAT, O_EXCL,
 * O_TRUNC, O_APPEND, O_SYNC, O_DSYNC and O_NOFOLLOW. O_CLOEXEC is ignored; others give -EINVAL. */
int rfs_open(struct rfs *fs, const char *path, int flags, uint32_t mode, struct rfs_file **out);

int rfs_fstat(struct rfs_file *file, struct rfs_stat *out);

/* Gives fewer bytes than asked only at the end of the file. */
ssize_t rfs_pread(struct rfs_file *file, void *buffer, size_t size, uint64_t offset);

/* Writes all of it, or fails. With O_APPEND it goes to the end, whatever the offset. The bytes may
 * wait in a buffer, so check the result of rfs_fsync() or rfs_close() too. */
ssize_t rfs_pwrite(struct rfs_file *file, const void *data, size_t size, uint64_t offset);

/* The file, and the names that lead to it, now survive a power cut of the whole cluster. */
int rfs_fsync(struct rfs_file *file);

/* What was written is now on every copy, and seen by all. Frees `file` whatever the result, and
 * ignores NULL. */
int rfs_close(struct rfs_file *file);

/* ---- Slices: bytes change files without being moved. docs/guide/slices.md ---- */

/* Bytes as they were when they were yanked, whatever becomes of their file. */
struct rfs_slice;

/* `file` must be open for reading. Gives the size, which is less only at the end of the file. */
int64_t rfs_yank(struct rfs_file *file, uint64_t offset, uint64_t size, struct rfs_slice **out);
void rfs_slice_free(struct rfs_slice *slice); /* before its connection ends; ignores NULL */

/* Each is a write of the slice's bytes to a file of the same connection, and gives their number. */
int64_t rfs_paste(struct rfs_file *file, const struct rfs_slice *slice, uint64_t offset);
int64_t rfs_append(struct rfs_file *file, const struct rfs_slice *slice);

/* Makes the range read as zeros, and frees what only it held. The size stays. */
int rfs_punch(struct rfs_file *file, uint64_t offset, uint64_t size);

struct rfs_range {
    struct rfs_file *file; /* open for reading; it may be a snapshot's */
    uint64_t offset, size;
};

#define RFS_AT_END UINT64_MAX

/* Yanks and pastes many ranges, one after another from `offset` on, in a few requests. Gives the
 * number of bytes, and stops after a range that reaches past the end of its file. */
int64_t rfs_splice(struct rfs_file *file, uint64_t offset, const struct rfs_range *ranges,
                   size_t count);

/* Makes `to`, which must not exist, from the files of a list that ends with NULL; or from one. It
 * gets the first one's permissions, less the umask. After a failure it is removed again. */
int64_t rfs_concat(struct rfs *fs, const char *const *from, const char *to);
int64_t rfs_copy(struct rfs *fs, const char *from, const char *to);

/* ---- Transactions. docs/guide/transactions.md ---- */

/* *out is a connection of its own, on which the calls by path and on open files see the tree with
 * the transaction's changes. Close its files and queues before either call below, which free it. */
int rfs_begin(struct rfs *fs, struct rfs **out);

/* Returns 0 once all the changes are on disk. Otherwise none has happened, unless the result is
 * -ETIMEDOUT or -EINTR: then all or none have. -EAGAIN is a conflict: begin again. -E2BIG is a
 * limit. */
int rfs_commit(struct rfs *transaction);
void rfs_abort(struct rfs *transaction); /* ignores NULL */

/* ---- Trees, snapshots and expiry. docs/guide/trees.md, docs/guide/snapshots.md ---- */

/* The caller must be able to read what the path names. To change anything it must own that too, or
 * have CAP_FOWNER. A call that needs the root of a tree gives -ENOTBLK for any other directory. */
int rfs_tree_create(struct rfs *fs, const char *path);

struct rfs_totals {
    uint64_t bytes, stored_bytes, files, directories;
    uint64_t reserved[4]; /* zeros */
};

/* Of all below a directory, as of a few seconds ago at most. */
int rfs_totals(struct rfs *fs, const char *path, struct rfs_totals *out);

/* Has it removed so many seconds from now, unless this is called again; 0 for never. Only what the
 * caller could remove at that time goes. */
int rfs_expire(struct rfs *fs, const char *path, uint64_t seconds);

int rfs_snapshot_create(struct rfs *fs, const char *tree, const char *name);
int rfs_snapshot_delete(struct rfs *fs, const char *tree, const char *name);
/* Takes one in every period, and keeps so many. Keeping 0 ends that schedule. */
int rfs_snapshot_schedule(struct rfs *fs, const char *tree, uint64_t every_seconds, uint32_t keep);

/* As an rfs_visitor, from the oldest on. */
typedef int rfs_snapshot_visitor(void *context, const char *name, struct rfs_time taken);
int rfs_snapshot_list(struct rfs *fs, const char *tree, rfs_snapshot_visitor *visit, void *context);

/* *out is a read-only connection whose paths start at the snapshot's root. End it with
 * rfs_disconnect(), before `fs`. rfs_splice() brings its bytes back into live files. */
int rfs_snapshot_open(struct rfs *fs, const char *tree, const char *name, struct rfs **out);

/* ---- Backups, on a connection with key=admin. docs/guide/backup.md ---- */

/* Saves the namespace in a new local file, and pins its slices under this name. Gives -EDEADLK for
 * a path on the cluster itself. */
int rfs_backup(struct rfs *fs, const char *name, const char *local_path);
int rfs_backup_release(struct rfs *fs, const char *name);

enum { RFS_RESUME = 1 }; /* the cluster has a part of this backup already */

/* Gives -EBADMSG for a damaged file, -EXDEV for another cluster's, -ENOTEMPTY, and -EBUSY if that
 * of another file was cut short. Afterwards nothing expires until `rfs restore --finish`. */
int rfs_restore(struct rfs *fs, const char *local_path, unsigned flags);

/* ---- Many calls in flight ---- */

/* The calls of a queue run side by side, and take effect in any order. */
struct rfs_queue;

/* `depth` is the most calls in flight, up to 4,096; 0 leaves it to the library. */
int rfs_queue_open(struct rfs *fs, unsigned depth, struct rfs_queue **out);

/*
 * Each starts the call of that name, and waits only while the queue is full. `path` and `data` are
 * copied. *out and *result, the call's own result, are filled by the time that rfs_queue_wait()
 * returns, and must be left alone until then. `result` may be NULL.
 */
void rfs_queue_create(struct rfs_queue *queue, const char *path, uint32_t mode, const void *data,
                      size_t size, int *result);
void rfs_queue_mkdir(struct rfs_queue *queue, const char *path, uint32_t mode, int *result);
void rfs_queue_unlink(struct rfs_queue *queue, const char *path, int *result);
void rfs_queue_stat(struct rfs_queue *queue, const char *path, unsigned flags, struct rfs_stat *out,
                    int *result);

/* Waits until nothing is in flight. Returns the first error since the last wait, or 0. */
int rfs_queue_wait(struct rfs_queue *queue);

/* rfs_queue_wait(), and frees the queue. Ignores NULL. */
int rfs_queue_close(struct rfs_queue *queue);

#ifdef __cplusplus
}
#endif
#endif
