/* names.c: looks names up, makes, moves and removes them. */
#include "format/limits.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/cache/moves.h"
#include "fuse/control/control.h"
#include "fuse/handlers/operations.h"
#include "fuse/intent/intent.h"
#include "fuse/views/views.h"

/* A missing name is an error, not a negative entry: only the client caches those. */
static void reply_entry(fuse_req_t request, int result, uint64_t directory, const char *name,
                        const struct client_entry *entry)
{
    if (reply_error(request, result))
        return;
    struct fuse_entry_param reply =
        views_give_entry(mount_of(request), directory, span_of_text(name), entry);
    fuse_reply_entry(request, &reply);
}

/* A directory's old times do no harm here: the kernel may not keep them, so stat(2) asks again. */
static int look_up(fuse_req_t request, uint64_t directory, const char *name,
                   struct client_entry *out)
{
    struct client *client = mount_of(request)->client;
    ahead_look(request, directory, name);
    return client_glance(client, directory, span_of_text(name), out)
               ? 0
               : client_lookup(client, directory, span_of_text(name), out);
}

/* The kernel looks every name up before it uses it, so this one check of its length does. */
static void on_lookup(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    bool too_long = strlen(name) > NAME_BYTES_MAX;
    if (too_long || creates_presume_absent(request, directory, name)) {
        reply_result(request, too_long ? -ENAMETOOLONG : -ENOENT);
        return;
    }
    struct mount *mount = mount_of(request);
    pid_t thread = fuse_req_ctx(request)->pid;
    struct client_entry entry;
    int result = look_up(request, directory, name, &entry);
    if (result == -ENOENT)
        creates_note_absent(request);
    if ((result == 0 || result == -ENOENT) && !mount->is_view &&
        moves_looked_up(mount->moves, thread, directory, span_of_text(name),
                        result ? 0 : entry.attr.stat.st_ino))
        creates_beware(mount, thread);
    struct fuse_entry_param hidden;
    if (result == -ENOENT && (result = views_lookup(request, directory, name, &hidden)) == 0)
        fuse_reply_entry(request, &hidden);
    else
        reply_entry(request, result, directory, name, &entry);
}

static void on_forget(fuse_req_t request, fuse_ino_t ino, uint64_t lookups)
{
    struct mount *mount = mount_of(request);
    if (!views_forget(mount->views, ino, lookups))
        kernel_cache_forget(mount->cache, ino, lookups);
    fuse_reply_none(request);
}

struct client_user user_of(fuse_req_t request)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    return (struct client_user){caller->uid, caller->gid, caller->umask};
}

static void on_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode)
{
    struct client_user user = user_of(request);
    struct client_entry entry;
    int result =
        client_mkdir(mount_of(request)->client, &user, directory, span_of_text(name), mode, &entry);
    reply_entry(request, result, directory, name, &entry);
}

static void on_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                     dev_t rdev)
{
    struct client_user user = user_of(request);
    struct client_entry entry;
    int result = client_mknod(mount_of(request)->client, &user, directory, span_of_text(name), mode,
                              rdev, &entry);
    reply_entry(request, result, directory, name, &entry);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t directory,
                       const char *name)
{
    struct client_user user = user_of(request);
    struct client_entry entry;
    int result = client_symlink(mount_of(request)->client, &user, directory, span_of_text(name),
                                span_of_text(target), &entry);
    reply_entry(request, result, directory, name, &entry);
}

static void on_link(fuse_req_t request, fuse_ino_t ino, fuse_ino_t directory, const char *name)
{
    struct client_entry entry;
    int result = client_link(mount_of(request)->client, ino, directory, span_of_text(name), &entry);
    reply_entry(request, result, directory, name, &entry);
}

static void reply_removed(fuse_req_t request, int result, uint64_t directory, const char *name)
{
    if (result == 0 && !mount_of(request)->is_view)
        kernel_cache_removed(mount_of(request)->cache, directory, span_of_text(name));
    reply_result(request, result);
}

static void on_unlink(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    int result = client_unlink(mount_of(request)->client, directory, span_of_text(name));
    reply_removed(request, result, directory, name);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    int result = client_rmdir(mount_of(request)->client, directory, span_of_text(name));
    reply_removed(request, result, directory, name);
}

static void on_rename(fuse_req_t request, fuse_ino_t from_directory, const char *from_name,
                      fuse_ino_t to_directory, const char *to_name, unsigned flags)
{
    struct mount *mount = mount_of(request);
    struct kernel_name from = {from_directory, span_of_text(from_name)};
    struct kernel_name to = {to_directory, span_of_text(to_name)};

    if (flags == 0 && control_wants_noreplace(request))
        flags = RENAME_NOREPLACE;
    int result = -EINVAL;
    if (flags == 0 || flags == RENAME_NOREPLACE || flags == RENAME_EXCHANGE)
        result =
            client_rename(mount->client, from.directory, from.name, to.directory, to.name, flags);
    if (result != -ESTALE) /* after which the kernel tries again */
        control_clear_noreplace(request);
    if (result == 0 && !mount->is_view) {
        from.leased_until_ns = client_name_valid_until(mount->client, from.directory, from.name);
        to.leased_until_ns = client_name_valid_until(mount->client, to.directory, to.name);
        kernel_cache_renamed(mount->cache, &from, &to, flags == RENAME_EXCHANGE);
    }
    reply_result(request, result);
}

void add_name_handlers(struct fuse_lowlevel_ops *table)
{
    table->lookup = on_lookup;
    table->forget = on_forget;
    table->mkdir = on_mkdir;
    table->mknod = on_mknod;
    table->symlink = on_symlink;
    table->link = on_link;
    table->unlink = on_unlink;
    table->rmdir = on_rmdir;
    table->rename = on_rename;
}
