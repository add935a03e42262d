/*
 * Removes what has outlived its time. The inode is marked first, on disk, after which it cannot be
 * renewed. Then its names go by the calls that a client would use, so a new primary just goes on.
 */
#include <errno.h>
#include <sys/stat.h>

#include "metaserver/content/content.h"
#include "metaserver/trees/state.h"
#include "ring/restore.h"
#include "wire/namespace.h"

#define LIFE_SEC_MAX ((uint64_t)100 * 366 * 86400)
#define PAGE_ENTRIES 64

static int64_t seconds_now(struct env *env)
{
    return env_wall(env) / (int64_t)SECONDS(1);
}

static int64_t expiry_of(const Pb__Inode *inode)
{
    return inode && inode->nlink ? inode->expires_sec : 0;
}

void expiry_note(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    if (expiry_of(old) == expiry_of(new))
        return;
    if (expiry_of(old))
        errand_remove(op, ERRAND_EXPIRE, (uint64_t)old->expires_sec, old->ino);
    if (expiry_of(new)) {
        errand_add(op, ERRAND_EXPIRE, (uint64_t) new->expires_sec, new->ino, NULL);
        op_term(op)->quiet_until_sec = 0; /* which only costs a look */
    }
}

static int handle_expire(struct op *op, const void *body)
{
    const Pb__ExpireRequest *request = body;
    if (request->after_sec > LIFE_SEC_MAX || request->ino == ROOT_INO)
        return -EINVAL;
    Pb__Inode *inode;
    int error = inode_load(op, request->ino, &inode);
    if (error || !inode->nlink || inode->expiring)
        return error ? error : -ENOENT;
    int64_t begun_sec = op->time_ns / (int64_t)SECONDS(1) + 1;
    inode->expires_sec = request->after_sec ? begun_sec + (int64_t)request->after_sec : 0;
    inode->expires_by = op->route->uid;
    inode_touch(op, inode, INODE_CTIME);
    inode_save(op, inode);
    op_need_disk(op); /* a power cut must not bring an earlier time back */
    return 0;
}

/* ---- Removing ---- */

static int remove_name(struct metaserver *server, uint64_t directory, ProtobufCBinaryData name,
                       uint64_t ino, uint32_t mode)
{
    Pb__RemoveRequest request = PB__REMOVE_REQUEST__INIT;
    request.directory = directory;
    request.name = name;
    request.is_rmdir = S_ISDIR(mode);
    request.only_ino = ino;
    int error = errand_call(server, &method_remove, id_partition(directory), &request, NULL);
    return error == -ENOENT || error == -ESTALE ? 0 : error;
}

struct removal {
    struct metaserver *server;
    uint64_t directory;
    const Pb__Dirent *entry;
    int result;
};

static void remove_entry(void *argument)
{
    struct removal *removal = argument;
    const Pb__Dirent *entry = removal->entry;
    removal->result =
        remove_name(removal->server, removal->directory, entry->name, entry->ino, entry->type);
}

/* Says no where only a user's groups, an ACL or an entry's owner could tell. */
static bool may_empty(uint32_t uid, const Pb__Inode *directory)
{
    const uint32_t open_to_all = S_IRWXG | S_IRWXO;
    return !uid || directory->uid == uid ||
           ((directory->mode & (open_to_all | S_ISVTX)) == open_to_all && !directory->xattr_count);
}

/* Removes a page of a directory's entries. *full gets a subdirectory that is not empty, or 0. */
static int remove_page(struct metaserver *server, uint32_t uid, uint64_t directory, uint64_t *full,
                       bool *done)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = directory;
    request.limit = PAGE_ENTRIES;
    g_auto(rpc_reply) reply = {0};
    int error = errand_call(server, &method_list, id_partition(directory), &request, &reply);
    *full = 0;
    *done = true;
    if (error)
        return error == -ESTALE ? 0 : error;
    const Pb__Listing *listing = reply.body;
    if (!listing->directory || !listing->directory->inode)
        return -EPROTO;
    if (listing->n_entries && !may_empty(uid, listing->directory->inode))
        return -EPERM;
    struct removal removals[PAGE_ENTRIES];
    size_t count = MIN(listing->n_entries, PAGE_ENTRIES);
    struct fiber_group group = {0};
    for (size_t i = 0; i < count; i++) {
        removals[i] = (struct removal){server, directory, listing->entries[i]};
        fiber_group_spawn(server->env, &group, remove_entry, &removals[i]);
    }
    fiber_group_join(server->env, &group);
    size_t kept = 0; /* empty trees that have snapshots */
    for (size_t i = 0; i < count; i++) {
        if (removals[i].result == -ENOTEMPTY)
            *full = removals[i].entry->ino;
        else if (removals[i].result == -EBUSY)
            kept++;
        else if (removals[i].result)
            return removals[i].result;
    }
    *done = kept == count;
    return kept && *done ? -EBUSY : 0;
}

/* Goes down from the top for each page, so that it leaves alone what has been moved away. */
static int empty_directory(struct metaserver *server, uint32_t uid, uint64_t top)
{
    for (uint64_t at = top;;) {
        uint64_t full;
        bool done;
        int error = remove_page(server, uid, at, &full, &done);
        if (error || (done && at == top))
            return error;
        at = full ? full : top;
    }
}

static int remove_inode(struct metaserver *server, uint64_t ino)
{
    for (;;) {
        autofree_message(Pb__Inode) inode = NULL;
        int error = errand_get_inode(server, ino, &inode);
        if (error || !inode->nlink)
            return error == -ESTALE ? 0 : error;
        if (S_ISDIR(inode->mode))
            error = empty_directory(server, inode->expires_by, ino);
        if (!error)
            error = remove_name(server, inode->parent, inode->name, ino, inode->mode);
        if (error && error != -ENOTEMPTY)
            return error;
    }
}

struct due {
    uint64_t ino; /* 0 if none is due */
    bool any;
};

static int mark_first_due(struct op *op, const void *argument)
{
    struct due *due = (void *)argument;
    struct records first;
    int error =
        records_load(op, key_errand(ERRAND_EXPIRE, 0, 0), key_errand(ERRAND_EXPIRE + 1, 0, 0),
                     &pb__empty__descriptor, 1, &first);
    *due = (struct due){.any = first.count > 0};
    if (error || !due->any)
        return error;
    if (content_allow_upkeep(op) != 0 || map_holds_deletions(router_map(op->server->router)))
        return 0;
    Pb__Inode *inode;
    error = inode_load(op, first.at[0].number, &inode);
    if (error)
        return error;
    if (!inode->expiring && inode->expires_sec > seconds_now(op->server->env)) {
        op_term(op)->quiet_until_sec = inode->expires_sec;
        return 0;
    }
    due->ino = inode->ino;
    op_need_disk(op);
    if (!inode->expiring) {
        inode->expiring = true;
        inode_save(op, inode);
    }
    return 0;
}

static int give_up(struct op *op, const void *argument)
{
    Pb__Inode *inode;
    int error = inode_load(op, *(const uint64_t *)argument, &inode);
    if (error)
        return error;
    inode->expiring = false;
    inode->expires_sec = 0;
    inode_save(op, inode);
    return 0;
}

bool expiry_visit(void *context, uint32_t partition)
{
    struct trees *trees = context;
    if (seconds_now(trees->env) < term_of(trees->server, partition)->quiet_until_sec)
        return true;
    for (;;) {
        struct due due;
        int error = op_run(trees->server, partition, mark_first_due, &due);
        if (!error && !due.ino)
            return due.any;
        if (!error)
            error = remove_inode(trees->server, due.ino);
        if (error == -EBUSY || error == -EPERM) {
            log_warning(trees->env,
                        "part of the expired directory with inode %" G_GUINT64_FORMAT " stays: %s",
                        due.ino,
                        error == -EBUSY ? "a tree in it has snapshots" : "it is another user's");
            error = op_run(trees->server, partition, give_up, &due.ino);
        }
        if (error)
            return errand_again(error);
    }
}

void expiry_start(struct trees *trees)
{
    op_serve(trees->server, &method_expire, handle_expire);
}
