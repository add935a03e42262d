/* fetch.c: reading a whole file by its path. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "client/path/access.h"

#define STALE_TRIES 8
#define READ_BYTES MIB

static int read_whole(struct client_file *file, size_t limit, GBytes **out)
{
    g_autoptr(GByteArray) all = g_byte_array_new();
    for (size_t got = READ_BYTES; got == READ_BYTES;) {
        g_autoptr(GBytes) part = NULL;
        int error = client_read(file, all->len, READ_BYTES, &part);
        if (error < 0)
            return error;
        got = g_bytes_get_size(part);
        if (got > MIN(limit, G_MAXINT) - all->len)
            return -EFBIG;
        g_byte_array_append(all, g_bytes_get_data(part, NULL), (guint)got);
    }
    *out = g_byte_array_free_to_bytes(g_steal_pointer(&all));
    return 0;
}

static int fetch_once(struct client *client, const struct client_credentials *who, struct span path,
                      size_t limit, GBytes **out)
{
    struct client_entry entry;
    const struct stat *stat = &entry.attr.stat;
    int error = client_resolve(client, who, path, true, &entry);
    if (!error)
        error = access_check(client, who, stat, R_OK);
    if (error)
        return error;
    if (!S_ISREG(stat->st_mode))
        return S_ISDIR(stat->st_mode) ? -EISDIR : -EINVAL;
    if ((uint64_t)stat->st_size > limit)
        return -EFBIG;

    struct client_file *file;
    error = client_open(client, stat->st_ino, O_RDONLY, &file, NULL);
    if (error)
        return error;
    error = read_whole(file, limit, out);
    client_close(file);
    return error;
}

int client_fetch(struct client *client, const struct client_credentials *who, struct span path,
                 size_t limit, GBytes **out)
{
    int error = -ESTALE;
    for (int tries = 0; error == -ESTALE && tries < STALE_TRIES; tries++)
        error = fetch_once(client, who, path, limit, out);
    return error;
}
