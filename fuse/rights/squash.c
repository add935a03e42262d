/*
 * squash.c: makes root act as nobody, on a mount whose key says so.
 *
 * The kernel lets root do anything, and servers cannot tell root's calls from those of a file's
 * owner. They guard what is root's own; this refuses root what belongs to other users.
 */
#include <linux/xattr.h>
#include <unistd.h>

#include "client/io/control.h"
#include "format/named_key.h"
#include "fuse/rights/rights.h"
#include "rpc/router.h"

bool squash_is_on(struct mount *mount)
{
    return router_config(client_router(client_live(mount->client)))->key.squash_root;
}

static int need(struct client *client, uint64_t ino, int rights)
{
    return client_access(client, &(struct client_credentials){NOBODY_ID, NOBODY_ID}, ino, rights);
}

static int need_to_own(struct client *client, uint64_t ino)
{
    struct client_attr attr;
    int result = client_getattr(client, ino, &attr);
    return result < 0 || attr.stat.st_uid == NOBODY_ID ? result : -EPERM;
}

static int check_open(struct client *client, uint64_t ino, uint32_t flags)
{
    int rights = flags & OPENED_TO_RUN ? X_OK : (flags & O_ACCMODE) == O_WRONLY ? 0 : R_OK;
    return need(client, ino, flags & (O_WRONLY | O_RDWR | O_TRUNC) ? rights | W_OK : rights);
}

/* For a name that is to be removed or replaced, if it exists. */
static int check_removal(struct client *client, uint64_t directory, const char *name)
{
    struct client_attr parent;
    struct client_entry entry;
    int result = need(client, directory, W_OK | X_OK) ?: client_getattr(client, directory, &parent);
    if (result != 0 || !(parent.stat.st_mode & S_ISVTX) || parent.stat.st_uid == NOBODY_ID)
        return result;
    result = client_lookup(client, directory, span_of_text(name), &entry);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    return entry.attr.stat.st_uid == NOBODY_ID ? 0 : -EPERM;
}

/* A directory that gets another parent has its ".." changed. */
static int check_move(struct client *client, uint64_t directory, const char *name)
{
    struct client_entry entry;
    int result = client_lookup(client, directory, span_of_text(name), &entry);
    return result == 0 && S_ISDIR(entry.attr.stat.st_mode)
               ? need(client, entry.attr.stat.st_ino, W_OK)
               : result;
}

static int check_rename(struct client *client, uint64_t from, uint64_t to, const char *names,
                        bool exchange)
{
    const char *new_name = names + strlen(names) + 1;
    int result = check_removal(client, from, names) ?: check_removal(client, to, new_name);
    if (result == 0 && from != to)
        result = check_move(client, from, names);
    return result == 0 && from != to && exchange ? check_move(client, to, new_name) : result;
}

static int check_setattr(struct client *client, uint64_t ino, const struct fuse_setattr_in *change)
{
    uint32_t fields = change->valid;
    if ((fields & FATTR_UID && change->uid != NOBODY_ID) ||
        (fields & FATTR_GID && change->gid != NOBODY_ID))
        return -EPERM;
    if (fields & FATTR_SIZE)
        return fields & FATTR_FH ? 0 : need(client, ino, W_OK);
    bool sets_a_time = (fields & (FATTR_ATIME | FATTR_ATIME_NOW)) == FATTR_ATIME ||
                       (fields & (FATTR_MTIME | FATTR_MTIME_NOW)) == FATTR_MTIME;
    int result = need_to_own(client, ino);
    if (result != -EPERM || sets_a_time || fields & (FATTR_MODE | FATTR_UID | FATTR_GID))
        return result;
    return need(client, ino, W_OK);
}

static int check_xattr_read(struct client *client, uint64_t ino, const char *name)
{
    if (g_str_has_prefix(name, XATTR_SYSTEM_PREFIX) ||
        g_str_has_prefix(name, XATTR_SECURITY_PREFIX))
        return 0;
    return g_str_has_prefix(name, XATTR_TRUSTED_PREFIX) ? -ENODATA : need(client, ino, R_OK);
}

static int check_xattr_change(struct client *client, uint64_t ino, const char *name)
{
    if (g_str_equal(name, CONTROL_PERMIT_XATTR) || g_str_equal(name, CONTROL_ADMIN_PERMIT_XATTR))
        return 0;
    if (g_str_has_prefix(name, XATTR_SYSTEM_PREFIX))
        return need_to_own(client, ino);
    struct client_attr attr;
    int result = client_getattr(client, ino, &attr);
    if (result == 0 && S_ISDIR(attr.stat.st_mode) && (attr.stat.st_mode & S_ISVTX))
        result = need_to_own(client, ino);
    return result ?: need(client, ino, W_OK);
}

int squash_request(struct client *client, struct fuse_in_header *header)
{
    const void *arguments = header + 1;
    const char *text = arguments;
    uint64_t ino = header->nodeid;
    header->uid = header->gid = NOBODY_ID;
    switch (header->opcode) {
    case FUSE_LOOKUP:
        return need(client, ino, X_OK);
    case FUSE_OPEN:
    case FUSE_OPENDIR:
        return check_open(client, ino, ((const struct fuse_open_in *)arguments)->flags);
    case FUSE_LINK:
        return need(client, ino, W_OK | X_OK)
                   ?: need(client, ((const struct fuse_link_in *)arguments)->oldnodeid,
                           R_OK | W_OK);
    case FUSE_CREATE:
    case FUSE_MKNOD:
    case FUSE_MKDIR:
    case FUSE_SYMLINK:
        return need(client, ino, W_OK | X_OK);
    case FUSE_UNLINK:
    case FUSE_RMDIR:
        return check_removal(client, ino, text);
    case FUSE_RENAME:
        return check_rename(client, ino, ((const struct fuse_rename_in *)arguments)->newdir,
                            text + sizeof(struct fuse_rename_in), false);
    case FUSE_RENAME2:
        return check_rename(client, ino, ((const struct fuse_rename2_in *)arguments)->newdir,
                            text + sizeof(struct fuse_rename2_in),
                            ((const struct fuse_rename2_in *)arguments)->flags & RENAME_EXCHANGE);
    case FUSE_SETATTR:
        return check_setattr(client, ino, arguments);
    case FUSE_GETXATTR:
        return check_xattr_read(client, ino, text + sizeof(struct fuse_getxattr_in));
    case FUSE_SETXATTR: /* The mount does not ask for FUSE_SETXATTR_EXT. */
        return check_xattr_change(client, ino, text + FUSE_COMPAT_SETXATTR_IN_SIZE);
    case FUSE_REMOVEXATTR:
        return check_xattr_change(client, ino, text);
    default:
        return 0;
    }
}
