/* listing.c: rfs_list(), which takes a page at a time from the client's thread. */

#include "client/library/mounted.h"
#include "client/path/resolve.h"
#include "format/ids.h"

struct listing {
    struct client_listing *open;
    bool with_attrs;
    uint64_t cookie; /* of the last entry so far */
    GArray *page;    /* of struct rfs_entry */
    GStringChunk *names;
};

static int step_open(const struct caller *caller, const struct path_call *call)
{
    struct listing *listing = call->out;
    uint64_t ino;
    int error =
        path_find_readable(caller->client, &caller->who, span_of_text(call->path), true, &ino);
    return error ? error : client_opendir(caller->client, ino, &listing->open);
}

static bool add_entry(void *context, const struct client_dirent *dirent)
{
    struct listing *listing = context;
    listing->cookie = dirent->cookie;
    if (dirent->cookie > COOKIE_DOT_DOT) {
        const char *name = g_string_chunk_insert_len(
            listing->names, (const char *)dirent->name.data, (gssize)dirent->name.size);
        struct rfs_entry entry = {name, dirent->ino, dirent->type};
        g_array_append_val(listing->page, entry);
    }
    return true;
}

/* Returns 1, or 0 at the end. */
static int64_t step_turn_page(const struct caller *caller, void *argument)
{
    struct listing *listing = argument;
    uint64_t after = listing->cookie;
    g_array_set_size(listing->page, 0);
    g_string_chunk_clear(listing->names);
    int result = client_readdir(listing->open, after, listing->with_attrs, add_entry, listing);
    return result < 0 ? result : listing->cookie != after;
}

static int64_t step_close(const struct caller *caller, void *open)
{
    client_closedir(open);
    return 0;
}

static int visit_all(struct rfs *fs, struct listing *listing, rfs_visitor *visit, void *context)
{
    int result;
    while ((result = (int)connection_call(fs, step_turn_page, listing)) > 0)
        for (guint i = 0; i < listing->page->len; i++)
            if ((result = visit(context, &g_array_index(listing->page, struct rfs_entry, i))))
                return result;
    return result;
}

int rfs_list(struct rfs *fs, const char *path, unsigned flags, rfs_visitor *visit, void *context)
{
    if (flags & ~RFS_WILL_STAT)
        return -EINVAL;
    if (connection_mount(fs) >= 0)
        return mounted_list(connection_mount(fs), path, visit, context);
    g_autoptr(GArray) page = g_array_new(FALSE, FALSE, sizeof(struct rfs_entry));
    g_autoptr(GStringChunk) names = g_string_chunk_new(16 * KIB);
    struct listing listing = {.with_attrs = flags & RFS_WILL_STAT, .page = page, .names = names};
    struct path_call call = {step_open, .path = path, .out = &listing};
    int result = call_by_path(fs, call);
    if (result < 0)
        return result;
    result = visit_all(fs, &listing, visit, context);
    connection_call(fs, step_close, listing.open);
    return result;
}
