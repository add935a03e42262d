#include "sim/cluster/paths.h"

#include <errno.h>

#include "client/view/view.h"
#include "format/ids.h"

#define STALE_TRIES 8
#define READ_BYTES (128 * KIB)

struct last_name {
    uint64_t directory;
    struct span name; /* empty for the root */
};

static int walk(struct client *client, const char *path, struct last_name *out)
{
    out->directory = client_root(client);
    for (;;) {
        path += strspn(path, "/");
        out->name = span_of(path, strcspn(path, "/"));
        path += out->name.size;
        if (!*path)
            return 0;
        struct client_entry entry;
        int error = client_lookup(client, out->directory, out->name, &entry);
        if (error)
            return error;
        out->directory = entry.attr.stat.st_ino;
    }
}

static int stat_once(struct client *client, const char *path, struct stat *out)
{
    struct last_name last;
    struct client_entry entry;
    int error = walk(client, path, &last);
    if (!error)
        error = last.name.size ? client_lookup(client, last.directory, last.name, &entry)
                               : client_getattr(client, last.directory, &entry.attr);
    if (!error)
        *out = entry.attr.stat;
    return error;
}

int path_stat(struct client *client, const char *path, struct stat *out)
{
    int error = -ESTALE;
    for (int tries = 0; error == -ESTALE && tries < STALE_TRIES; tries++)
        error = stat_once(client, path, out);
    return error;
}

int path_make(struct client *client, const char *path, uint32_t mode)
{
    struct last_name last;
    struct client_entry entry;
    int error = walk(client, path, &last);
    return error ? error
                 : (S_ISDIR(mode) ? client_mkdir : client_create)(
                       client, &(struct client_user){0}, last.directory, last.name, mode, &entry);
}

int path_link(struct client *client, const char *from, const char *to)
{
    struct stat file;
    struct last_name last;
    struct client_entry entry;
    int error = path_stat(client, from, &file);
    if (!error)
        error = walk(client, to, &last);
    return error ? error : client_link(client, file.st_ino, last.directory, last.name, &entry);
}

int path_rename(struct client *client, const char *from, const char *to, unsigned flags)
{
    struct last_name old, new;
    int error = walk(client, from, &old);
    if (!error)
        error = walk(client, to, &new);
    return error ? error
                 : client_rename(client, old.directory, old.name, new.directory, new.name, flags);
}

int path_unlink(struct client *client, const char *path)
{
    struct last_name last;
    int error = walk(client, path, &last);
    return error ? error : client_unlink(client, last.directory, last.name);
}

int path_rmdir(struct client *client, const char *path)
{
    struct last_name last;
    int error = walk(client, path, &last);
    return error ? error : client_rmdir(client, last.directory, last.name);
}

static int open_once(struct client *client, const char *path, int flags, struct client_file **out)
{
    struct stat file;
    int error = stat_once(client, path, &file);
    if (error == -ENOENT && flags & O_CREAT) {
        error = path_make(client, path, S_IFREG | 0644);
        if (!error || error == -EEXIST)
            error = stat_once(client, path, &file);
    }
    return error ? error : client_open(client, file.st_ino, flags & ~O_CREAT, out, NULL);
}

int path_open(struct client *client, const char *path, int flags, struct client_file **out)
{
    int error = -ESTALE;
    for (int tries = 0; error == -ESTALE && tries < STALE_TRIES; tries++)
        error = open_once(client, path, flags, out);
    return error;
}

int opened_close(struct client_file *file, int error)
{
    int closing = client_close(file);
    return error ? error : closing;
}

int path_write(struct client *client, const char *path, struct span data, int flags)
{
    struct client_file *file;
    bool append = flags & O_APPEND;
    int error = path_open(client, path, O_WRONLY | O_CREAT | (append ? O_APPEND : O_TRUNC), &file);
    if (error)
        return error;
    for (size_t at = 0; !error && at < data.size; at += MIB)
        error = client_write(file, append ? CLIENT_APPEND : at,
                             span_of(data.data + at, MIN(MIB, data.size - at)));
    if (!error && flags & O_SYNC)
        error = client_fsync(file);
    return opened_close(file, error);
}

int opened_read_all(struct client_file *file, GBytes **out)
{
    g_autoptr(GByteArray) all = g_byte_array_new();
    for (size_t got = READ_BYTES; got == READ_BYTES;) {
        g_autoptr(GBytes) part = NULL;
        int error = client_read(file, all->len, READ_BYTES, &part);
        if (error < 0)
            return error;
        struct span bytes = span_of_bytes(part);
        got = bytes.size;
        if (got)
            g_byte_array_append(all, bytes.data, got);
    }
    *out = g_byte_array_free_to_bytes(g_steal_pointer(&all));
    return 0;
}

int path_read(struct client *client, const char *path, GBytes **out)
{
    struct client_file *file;
    g_autoptr(GBytes) content = NULL;
    int error = path_open(client, path, O_RDONLY, &file);
    if (!error)
        error = opened_close(file, opened_read_all(file, &content));
    if (!error)
        *out = g_steal_pointer(&content);
    return error;
}

struct listing_so_far {
    GPtrArray *entries;
    uint64_t cookie;
};

static bool note_entry(void *context, const struct client_dirent *dirent)
{
    struct listing_so_far *so_far = context;
    so_far->cookie = dirent->cookie;
    if (dirent->cookie > COOKIE_DOT_DOT) {
        struct listed *entry = g_malloc0(sizeof *entry + dirent->name.size + 1);
        entry->ino = dirent->ino;
        memcpy(entry->name, dirent->name.data, dirent->name.size);
        g_ptr_array_add(so_far->entries, entry);
    }
    return true;
}

int directory_list(struct client *client, uint64_t directory, bool with_attrs, GPtrArray **out)
{
    struct client_listing *listing;
    int result = client_opendir(client, directory, &listing);
    if (result)
        return result;
    g_autoptr(GPtrArray) entries = g_ptr_array_new_with_free_func(g_free);
    struct listing_so_far so_far = {entries, 0};
    uint64_t after;
    do {
        after = so_far.cookie;
        result = client_readdir(listing, after, with_attrs, note_entry, &so_far);
    } while (result >= 0 && so_far.cookie != after);
    client_closedir(listing);
    if (result < 0)
        return result;
    *out = g_steal_pointer(&entries);
    return 0;
}

static gint by_name(gconstpointer left, gconstpointer right)
{
    return strcmp((*(struct listed *const *)left)->name, (*(struct listed *const *)right)->name);
}

static void mix(uint64_t *digest, struct span bytes)
{
    *digest = checksum_seeded(bytes.size ? bytes.data : (const uint8_t *)"", bytes.size, *digest);
}

int path_digest(struct client *client, const char *path, bool exact, uint64_t *digest)
{
    struct stat found;
    g_autoptr(GPtrArray) entries = NULL;
    g_autoptr(GBytes) content = NULL;
    int error = path_stat(client, path, &found);
    if (error)
        return error;
    if (S_ISDIR(found.st_mode))
        error = directory_list(client, found.st_ino, true, &entries);
    else if (S_ISREG(found.st_mode))
        error = path_read(client, path, &content);
    uint64_t facts[] = {exact ? found.st_ino : 0, found.st_mode, found.st_nlink, found.st_size,
                        exact ? found.st_ctim.tv_nsec : found.st_mtim.tv_nsec};
    mix(digest, span_of_text(path));
    mix(digest, span_of(facts, sizeof facts));
    mix(digest, span_of_bytes(content));
    if (entries) /* a listing's order depends on the directory's number */
        g_ptr_array_sort(entries, by_name);
    for (guint i = 0; !error && entries && i < entries->len; i++) {
        g_autofree char *below =
            g_build_filename(path, ((struct listed *)entries->pdata[i])->name, NULL);
        error = path_digest(client, below, exact, digest);
    }
    return error;
}
