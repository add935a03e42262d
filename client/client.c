/* client.c: checks the arguments of each call, and passes it to the client's table (table.h). */
#include <inttypes.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "client/rights.h"
#include "client/table.h"
#include "format/limits.h"
#include "format/named_key.h"

/* Calls an operation of the first group, or gives `absent` if the table lacks it. */
#define CALL_OR(absent, client_, op, ...)                                                          \
    __extension__({                                                                                \
        struct client *callee = (client_);                                                         \
        const struct client_ops *ops = callee->ops;                                                \
        __typeof__(ops->op(__VA_ARGS__)) outcome = (absent);                                       \
        if (ops->op && (outcome = ops->enter ? ops->enter(callee) : 0) == 0) {                     \
            outcome = ops->op(__VA_ARGS__);                                                        \
            if (ops->leave)                                                                        \
                ops->leave(callee);                                                                \
        }                                                                                          \
        outcome;                                                                                   \
    })

#define CALL(client, op, ...) CALL_OR(-EROFS, client, op, client, __VA_ARGS__)
#define CALL_ON(opened, op, ...) CALL_OR(-EROFS, (opened)->client, op, opened, __VA_ARGS__)

void client_destroy(struct client *client)
{
    client->ops->destroy(client);
}

struct router *client_router(struct client *client)
{
    return client->router;
}

struct client *client_live(struct client *client)
{
    return client->live;
}

uint64_t client_root(const struct client *client)
{
    return client->root ? client->root : key_root(client->config);
}

uint32_t client_generation(const struct client *client)
{
    return client->generation;
}

/* ---- Names ---- */

int client_lookup(struct client *client, uint64_t directory, struct span name,
                  struct client_entry *out)
{
    return CALL(client, lookup, directory, name, out);
}

uint64_t client_name_valid_until(struct client *client, uint64_t directory, struct span name)
{
    const struct client_ops *ops = client->ops;
    return ops->name_valid_until ? ops->name_valid_until(client, directory, name) : 0;
}

enum client_knowledge client_knowledge(struct client *client, uint64_t directory, struct span name)
{
    const struct client_ops *ops = client->ops;
    return ops->knowledge ? ops->knowledge(client, directory, name) : NAME_IS_UNCACHED;
}

bool client_glance(struct client *client, uint64_t ino, struct span name, struct client_entry *out)
{
    return client->ops->glance && client->ops->glance(client, ino, name, out);
}

void client_look_ahead(struct client *client, uint64_t directory, struct span path)
{
    if (client->ops->look_ahead)
        client->ops->look_ahead(client, directory, path);
}

int client_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
                 struct span name, uint32_t mode, struct client_entry *out)
{
    return CALL(client, mkdir, user, directory, name, mode, out);
}

int client_create(struct client *client, const struct client_user *user, uint64_t directory,
                  struct span name, uint32_t mode, struct client_entry *out)
{
    struct new_inode what = {S_IFREG | (mode & ~S_IFMT)};
    return CALL(client, create, user, directory, name, &what, out);
}

int client_mknod(struct client *client, const struct client_user *user, uint64_t directory,
                 struct span name, uint32_t mode, uint64_t rdev, struct client_entry *out)
{
    struct new_inode what = {mode, rdev};
    return CALL(client, create, user, directory, name, &what, out);
}

int client_symlink(struct client *client, const struct client_user *user, uint64_t directory,
                   struct span name, struct span target, struct client_entry *out)
{
    struct new_inode what = {S_IFLNK | ACCESSPERMS, .target = target};
    return CALL(client, create, user, directory, name, &what, out);
}

int client_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
                struct client_entry *out)
{
    return CALL(client, link, ino, directory, name, out);
}

int client_unlink(struct client *client, uint64_t directory, struct span name)
{
    return CALL(client, unlink, directory, name);
}

int client_rmdir(struct client *client, uint64_t directory, struct span name)
{
    return CALL(client, rmdir, directory, name);
}

int client_rename(struct client *client, uint64_t from_directory, struct span from_name,
                  uint64_t to_directory, struct span to_name, unsigned flags)
{
    if (flags != 0 && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    return CALL(client, rename, from_directory, from_name, to_directory, to_name, flags);
}

int client_opendir(struct client *client, uint64_t directory, struct client_listing **out)
{
    struct client_listing *listing = *out = client->ops->opendir(client, directory);
    *listing = (struct client_listing){client, directory, {listing}};
    g_queue_push_tail_link(&client->listings, &listing->link);
    return 0;
}

int client_readdir(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                   client_dirent_visitor *visit, void *context)
{
    if (after_cookie >= INT64_MAX)
        return 0;
    return CALL_ON(listing, readdir, after_cookie, with_attrs, visit, context);
}

void client_closedir(struct client_listing *listing)
{
    g_queue_unlink(&listing->client->listings, &listing->link);
    listing->client->ops->closedir(listing);
}

/* ---- Attributes ---- */

int client_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    return CALL(client, getattr, ino, out);
}

int client_readlink(struct client *client, uint64_t ino, GBytes **out)
{
    return CALL(client, readlink, ino, out);
}

int client_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                   struct client_attr *out)
{
    return CALL(client, setattr, ino, change, out);
}

int client_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read, void *context)
{
    return CALL(client, read_xattrs, ino, read, context);
}

int client_change_xattr(struct client *client, const Pb__SetXattrRequest *request)
{
    return CALL(client, setxattr, request);
}

struct wanted_xattr {
    struct span name;
    GBytes **out;
};

static int read_value(void *context, const Pb__Inode *inode, const Pb__Xattrs *xattrs)
{
    const struct wanted_xattr *wanted = context;
    for (size_t i = 0; xattrs && i < xattrs->n_items; i++) {
        const Pb__Xattr *xattr = xattrs->items[i];
        if (span_equal(span_of_field(xattr->name), wanted->name)) {
            *wanted->out = g_bytes_new(xattr->value.data, xattr->value.len);
            return 0;
        }
    }
    return -ENODATA;
}

/* The widths are fixed, since a reader may ask for the size first. */
static GBytes *counters_text(struct client *client)
{
    GString *text = g_string_new(NULL);
    g_string_append_printf(text, "%-24s %20.16" PRIx64 "\n", "client",
                           router_client_id(client->router));
    g_string_append_printf(text, "%-24s %20zu\n", "cache_bytes",
                           client->live->ops->cache_bytes(client->live));
    g_autoptr(GArray) counters = rpc_counters(client->rpc);
    for (guint i = 0; i < counters->len; i++) {
        const struct rpc_counter *counter = &g_array_index(counters, struct rpc_counter, i);
        if (counter->sent)
            g_string_append_printf(text, "sent.%-19s %20" PRIu64 "\n", counter->method->name,
                                   counter->sent);
    }
    return g_string_free_to_bytes(text);
}

int client_getxattr(struct client *client, uint64_t ino, struct span name, GBytes **out)
{
    if (!span_equal(name, span_of_text(CLIENT_COUNTERS_XATTR)))
        return client_read_xattrs(client, ino, read_value, &(struct wanted_xattr){name, out});
    *out = counters_text(client);
    return 0;
}

static int read_names(void *out, const Pb__Inode *inode, const Pb__Xattrs *xattrs)
{
    GByteArray *names = g_byte_array_new();
    for (size_t i = 0; xattrs && i < xattrs->n_items; i++) {
        g_byte_array_append(names, xattrs->items[i]->name.data, xattrs->items[i]->name.len);
        g_byte_array_append(names, (const uint8_t *)"", 1);
    }
    *(GBytes **)out = g_byte_array_free_to_bytes(names);
    return 0;
}

int client_listxattr(struct client *client, uint64_t ino, GBytes **out)
{
    return client_read_xattrs(client, ino, read_names, out);
}

int client_setxattr(struct client *client, uint64_t ino, struct span name, struct span value,
                    int flags)
{
    Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
    request.ino = ino;
    request.name = field_of_span(name);
    request.value = field_of_span(value);
    request.must_be_new = !!(flags & XATTR_CREATE);
    request.must_exist = !!(flags & XATTR_REPLACE);
    request.clear_setgid = !!(flags & CLIENT_XATTR_CLEAR_SETGID);
    return client_change_xattr(client, &request);
}

int client_removexattr(struct client *client, uint64_t ino, struct span name)
{
    Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
    request.ino = ino;
    request.name = field_of_span(name);
    request.remove = true;
    return client_change_xattr(client, &request);
}

struct wanted_access {
    const struct client_credentials *who;
    int mask;
};

static int judge_access(void *context, const Pb__Inode *inode, const Pb__Xattrs *xattrs)
{
    const struct wanted_access *wanted = context;
    return rights_allow(wanted->who, inode, xattrs, wanted->mask) ? 0 : -EACCES;
}

/* The mode and the ACL are of one moment: a mix of two could grant what neither does. */
int client_access(struct client *client, const struct client_credentials *who, uint64_t ino,
                  int mask)
{
    if (mask & ~(R_OK | W_OK | X_OK))
        return -EINVAL;
    return client_read_xattrs(client, ino, judge_access, &(struct wanted_access){who, mask});
}

/* ---- File data ---- */

int client_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                bool *keep_pages)
{
    return CALL(client, open, ino, flags, out, keep_pages);
}

int client_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out)
{
    return CALL_ON(file, read, offset, size, out);
}

int client_write(struct client_file *file, uint64_t offset, struct span data)
{
    return CALL_ON(file, write, offset, data);
}

int client_write_back(struct client_file *file, uint64_t offset, struct span data)
{
    return CALL_ON(file, write_back, offset, data);
}

int client_commit(struct client_file *file)
{
    return CALL_OR(0, file->client, commit, file);
}

int client_flush(struct client_file *file)
{
    return CALL_OR(0, file->client, flush, file);
}

int client_fsync(struct client_file *file)
{
    return CALL_OR(0, file->client, fsync, file);
}

int client_fsyncdir(struct client *client, uint64_t directory)
{
    return CALL_OR(0, client, fsyncdir, client, directory);
}

int client_fallocate(struct client_file *file, int mode, uint64_t offset, uint64_t size)
{
    int kind = mode & ~FALLOC_FL_KEEP_SIZE;
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    if (!size || size > FILE_BYTES_MAX || offset > FILE_BYTES_MAX)
        return -EINVAL;
    if (kind && kind != FALLOC_FL_ZERO_RANGE && (kind != FALLOC_FL_PUNCH_HOLE || !keep_size))
        return -EOPNOTSUPP;
    if (offset > FILE_BYTES_MAX - size)
        return -EFBIG;
    return CALL_ON(file, fallocate, mode, offset, size);
}

int64_t client_seek(struct client_file *file, uint64_t offset, int whence)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    return CALL_ON(file, seek, offset, whence);
}

int client_close(struct client_file *file)
{
    return file->client->ops->close(file);
}

/* ---- Sharing ---- */

int64_t client_share(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                     size_t count)
{
    return CALL_OR(-EOPNOTSUPP, to->client, share, to, offset, ranges, count);
}

int64_t client_yank(const struct client_user *user, const struct client_range *range,
                    struct client_file **out)
{
    return CALL_OR(-EOPNOTSUPP, range->file->client, yank, user, range, out);
}

int64_t client_offer(struct client_file *file)
{
    return CALL_OR(-EOPNOTSUPP, file->client, offer, file);
}

/* ---- Locks ---- */

static bool lock_is_valid(const struct client_lock *lock)
{
    return (lock->type == F_RDLCK || lock->type == F_WRLCK || lock->type == F_UNLCK) &&
           (lock->is_flock || (lock->start <= lock->end && lock->end <= INT64_MAX));
}

int client_setlock(struct client_file *file, const struct client_lock *lock, bool wait)
{
    return lock_is_valid(lock) ? file->client->ops->setlock(file, lock, wait) : -EINVAL;
}

int client_getlock(struct client_file *file, struct client_lock *lock)
{
    return lock_is_valid(lock) ? file->client->ops->getlock(file, lock) : -EINVAL;
}

bool client_file_predates_loss(const struct client_file *file)
{
    return file->client->ops->predates_loss && file->client->ops->predates_loss(file);
}

void client_file_resume(struct client_file *file)
{
    if (file->client->ops->resume)
        file->client->ops->resume(file);
}

void client_file_note_dropped(struct client_file *file)
{
    if (file->client->ops->note_dropped)
        file->client->ops->note_dropped(file);
}
