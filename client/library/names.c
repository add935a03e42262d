/* names.c: describes, makes, removes and moves names. */
#include <stdio.h>

#include "client/library/mounted.h"
#include "client/library/place.h"
#include "client/view/view.h"

#define BLOCK_BYTES 512 /* the unit of st_blocks */

G_STATIC_ASSERT(RFS_NOREPLACE == RENAME_NOREPLACE && RFS_EXCHANGE == RENAME_EXCHANGE);
G_STATIC_ASSERT(sizeof(struct rfs_stat) == 160); /* for ever */

int64_t path_call_run(const struct caller *caller, void *argument)
{
    const struct path_call *call = argument;
    int result = -ESTALE;
    for (int tries = 0; result == -ESTALE && tries < STALE_TRIES; tries++)
        result = call->step(caller, call);
    return result;
}

int call_by_path(struct rfs *fs, struct path_call call)
{
    int root = connection_mount(fs);
    return root >= 0 ? call.on_mount(root, &call) : (int)connection_call(fs, path_call_run, &call);
}

struct rfs_stat stat_for_caller(const struct stat *inode)
{
    return (struct rfs_stat){
        .ino = inode->st_ino,
        .size = inode->st_size,
        .stored_bytes = (uint64_t)inode->st_blocks * BLOCK_BYTES,
        .rdev = inode->st_rdev,
        .mode = inode->st_mode,
        .nlink = inode->st_nlink,
        .uid = inode->st_uid,
        .gid = inode->st_gid,
        .atime = {inode->st_atim.tv_sec, inode->st_atim.tv_nsec},
        .mtime = {inode->st_mtim.tv_sec, inode->st_mtim.tv_nsec},
        .ctime = {inode->st_ctim.tv_sec, inode->st_ctim.tv_nsec},
    };
}

int step_stat(const struct caller *caller, const struct path_call *call)
{
    if (call->flags & ~RFS_NOFOLLOW)
        return -EINVAL;
    struct client_entry entry;
    int error = client_resolve(caller->client, &caller->who, span_of_text(call->path),
                               !(call->flags & RFS_NOFOLLOW), &entry);
    if (error)
        return error;
    transaction_notice(caller->client, entry.attr.stat.st_ino);
    *(struct rfs_stat *)call->out = stat_for_caller(&entry.attr.stat);
    return 0;
}

int rfs_stat(struct rfs *fs, const char *path, unsigned flags, struct rfs_stat *out)
{
    return call_by_path(
        fs, (struct path_call){step_stat, mounted_stat, path, .flags = flags, .out = out});
}

int step_mkdir(const struct caller *caller, const struct path_call *call)
{
    struct place place;
    struct stat made;
    int error = place_find(caller, call->path, &place);
    if (error)
        return error;
    if (!place_is_entry(&place))
        return -EEXIST;
    return place_make(caller, &place, S_IFDIR | (call->mode & (ACCESSPERMS | S_ISVTX)), &made);
}

int rfs_mkdir(struct rfs *fs, const char *path, uint32_t mode)
{
    return call_by_path(fs, (struct path_call){step_mkdir, mounted_mkdir, path, .mode = mode});
}

/* ---- Removing ---- */

int step_unlink(const struct caller *caller, const struct path_call *call)
{
    struct place place;
    struct stat inode;
    int error = place_find(caller, call->path, &place);
    if (!error)
        error = place_is_entry(&place) ? place_stat(caller, &place, &inode) : -EISDIR;
    if (error)
        return error;
    if (place.must_be_directory)
        return S_ISDIR(inode.st_mode) ? -EISDIR : -ENOTDIR;
    error = place_may_remove(caller, &place, &inode);
    return error ? error : client_unlink(caller->client, place.directory.ino, place.name);
}

int rfs_unlink(struct rfs *fs, const char *path)
{
    return call_by_path(fs, (struct path_call){step_unlink, mounted_unlink, path});
}

static int step_rmdir(const struct caller *caller, const struct path_call *call)
{
    struct place place;
    struct stat inode;
    int error = place_find(caller, call->path, &place);
    if (error)
        return error;
    if (!place.name.size)
        return -EBUSY;
    if (!place_is_entry(&place))
        return span_equal(place.name, span_of_text(".")) ? -EINVAL : -ENOTEMPTY;
    error = place_stat(caller, &place, &inode);
    if (!error)
        error = place_may_remove(caller, &place, &inode);
    return error ? error : client_rmdir(caller->client, place.directory.ino, place.name);
}

int rfs_rmdir(struct rfs *fs, const char *path)
{
    return call_by_path(fs, (struct path_call){step_rmdir, mounted_rmdir, path});
}

/* ---- Moving ---- */

struct end {
    struct place place;
    struct stat inode; /* all zeros if the name is free */
};

/* A directory that gets another parent has its ".." changed. */
static int may_move(const struct caller *caller, const struct end *from, const struct end *to)
{
    if (!S_ISDIR(from->inode.st_mode) || from->place.directory.ino == to->place.directory.ino)
        return 0;
    return client_access(caller->client, &caller->who, from->inode.st_ino, W_OK);
}

static int may_rename(const struct caller *caller, const struct end *from, const struct end *to,
                      unsigned flags)
{
    bool exchange = flags == RFS_EXCHANGE, taken = to->inode.st_ino != 0;
    if (taken ? flags == RFS_NOREPLACE : exchange)
        return taken ? -EEXIST : -ENOENT;
    if ((from->place.must_be_directory && !S_ISDIR(from->inode.st_mode)) ||
        (to->place.must_be_directory && !S_ISDIR((exchange ? to : from)->inode.st_mode)))
        return -ENOTDIR;

    int error = place_may_remove(caller, &from->place, &from->inode);
    if (!error)
        error = taken ? place_may_remove(caller, &to->place, &to->inode)
                      : place_may_add(caller, &to->place);
    if (!error)
        error = may_move(caller, from, to);
    return !error && exchange ? may_move(caller, to, from) : error;
}

static int step_rename(const struct caller *caller, const struct path_call *call)
{
    unsigned flags = call->flags;
    if (flags != 0 && flags != RFS_NOREPLACE && flags != RFS_EXCHANGE)
        return -EINVAL;
    struct end from = {0}, to = {0};
    int error = place_find(caller, call->path, &from.place);
    if (!error)
        error = place_find(caller, call->to, &to.place);
    if (!error && (!place_is_entry(&from.place) || !place_is_entry(&to.place)))
        error = -EBUSY;
    if (!error)
        error = place_stat(caller, &from.place, &from.inode);
    if (!error && (error = place_stat(caller, &to.place, &to.inode)) == -ENOENT)
        error = 0;
    if (!error)
        error = may_rename(caller, &from, &to, flags);
    if (error)
        return error;

    /* In a sticky directory, a name that was taken meanwhile must be checked before it goes. */
    bool wary = !flags && !to.inode.st_ino && (to.place.directory.mode & S_ISVTX);
    error = client_rename(caller->client, from.place.directory.ino, from.place.name,
                          to.place.directory.ino, to.place.name, wary ? RFS_NOREPLACE : flags);
    return wary && error == -EEXIST ? -ESTALE : error;
}

int rfs_rename(struct rfs *fs, const char *from, const char *to, unsigned flags)
{
    return call_by_path(fs, (struct path_call){step_rename, mounted_rename, from, to, flags});
}
