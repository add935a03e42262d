/*
 * listing.c: an open directory. It reads a page at a time, from the cache or the server, and keeps
 * it for the calls that follow, as any readdir may. Attributes come only from the cache.
 */
#include "client/live/live.h"
#include "client/session/cache.h"
#include "client/session/handles.h"
#include "client/session/prefetch.h"

struct live_listing {
    struct client_listing head;
    struct hold *hold;
    uint64_t parent;

    GPtrArray *page;       /* of struct dirent_record */
    uint64_t after_cookie; /* where the page starts */
    bool has_page, at_end, with_attrs;
};

struct client_listing *live_opendir(struct client *client, uint64_t directory)
{
    struct live_listing *listing = g_new0(struct live_listing, 1);
    listing->hold = hold_take(client->handles, directory);
    listing->page = g_ptr_array_new_with_free_func(g_free);
    return &listing->head;
}

void live_closedir(struct client_listing *opened)
{
    struct live_listing *listing = (struct live_listing *)opened;
    hold_release(opened->client->handles, listing->hold);
    g_ptr_array_unref(listing->page);
    g_free(listing);
}

/* ---- Pages ---- */

/* Would asking for the page again be cheaper than a lookup for each name that is not cached? */
static bool lacks_attrs(struct client *client, uint64_t directory, const GPtrArray *records)
{
    size_t missing = 0;
    for (guint i = 0; i < records->len; i++) {
        const struct dirent_record *record = record_at(records, i);
        missing += !cache_get(client->cache, subject_name(directory, record->name)) ||
                   (id_partition(record->ino) == id_partition(directory) &&
                    !cache_get(client->cache, subject_inode(record->ino)));
    }
    return missing > records->len / 64;
}

static bool page_from_cache(const struct live_listing *listing, uint64_t after_cookie,
                            bool with_attrs, struct dirent_page *page)
{
    struct client *client = listing->head.client;
    const struct item *names = cache_get(client->cache, subject_listing(listing->head.directory));
    const struct item *self = cache_get(client->cache, subject_inode(listing->head.directory));
    if (!names || !self)
        return false;
    page->parent = self->inode->parent;
    page->at_end = dirents_copy(names->dirents, after_cookie, DIRENT_PAGE_ENTRIES, page->records);
    return (page->at_end || page->records->len) &&
           !(with_attrs && lacks_attrs(client, listing->head.directory, page->records));
}

static int turn_page(struct live_listing *listing, uint64_t after_cookie, bool with_attrs)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(g_free);
    struct dirent_page page = {records};
    if (!page_from_cache(listing, after_cookie, with_attrs, &page)) {
        int error = prefetch_page(listing->head.client, listing->head.directory, after_cookie,
                                  with_attrs, &page);
        if (error)
            return error;
    }
    if (with_attrs)
        prefetch_foreign_inodes(listing->head.client, listing->head.directory, records);

    g_ptr_array_unref(listing->page);
    listing->page = g_steal_pointer(&records);
    listing->after_cookie = after_cookie;
    listing->parent = page.parent ? page.parent : listing->head.directory;
    listing->at_end = page.at_end;
    listing->with_attrs = with_attrs;
    listing->has_page = true;
    return 0;
}

static bool page_goes_on_after(const struct live_listing *listing, uint64_t cookie, bool with_attrs)
{
    const GPtrArray *page = listing->page;
    if (!listing->has_page || cookie == 0 || MAX(cookie, COOKIE_DOT_DOT) < listing->after_cookie)
        return false;
    if (page->len && cookie < record_at(page, page->len - 1)->cookie)
        return listing->with_attrs || !with_attrs;
    return listing->at_end;
}

/* ---- Visiting ---- */

static bool visit_record(const struct live_listing *listing, const struct dirent_record *record,
                         bool with_attrs, client_dirent_visitor *visit, void *context)
{
    struct client *client = listing->head.client;
    struct client_dirent dirent = {record->name, record->ino, record->cookie, record->type};
    struct client_entry entry;
    if (with_attrs) {
        struct item *name =
            cache_get(client->cache, subject_name(listing->head.directory, record->name));
        const struct item *inode = cache_get(client->cache, subject_inode(record->ino));
        if (name && name->target == record->ino && inode) {
            live_hand_up(client, inode->inode, &entry.attr);
            entry.valid_until_ns = cache_hand_up(client->cache, name);
            dirent.entry = &entry;
        }
    }
    return visit(context, &dirent);
}

int live_readdir(struct client_listing *opened, uint64_t after_cookie, bool with_attrs,
                 client_dirent_visitor *visit, void *context)
{
    struct live_listing *listing = (struct live_listing *)opened;
    if (!page_goes_on_after(listing, after_cookie, with_attrs)) {
        int error = turn_page(listing, MAX(after_cookie, COOKIE_DOT_DOT), with_attrs);
        if (error)
            return error;
    }
    const struct client_dirent dots[] = {
        {span_of_text("."), listing->head.directory, COOKIE_DOT, S_IFDIR},
        {span_of_text(".."), listing->parent, COOKIE_DOT_DOT, S_IFDIR},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(dots); i++)
        if (dots[i].cookie > after_cookie && !visit(context, &dots[i]))
            return 0;
    for (guint i = 0; i < listing->page->len; i++) {
        const struct dirent_record *record = record_at(listing->page, i);
        if (record->cookie > after_cookie &&
            !visit_record(listing, record, with_attrs, visit, context))
            break;
    }
    return 0;
}
