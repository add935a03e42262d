/*
 * listing.c: an open directory. It reads a page at a time, from the cache or the server, and keeps
 * it for the calls that follow, as any readdir may. Attributes come only from the cache.
 */
#include "client/session/listing.h"

#include <errno.h>

#include "client/session/attributes.h"
#include "client/session/exchange.h"
#include "client/session/handles.h"
#include "client/session/prefetch.h"
#include "client/view/table.h"
#include "format/limits.h"

#define PAGE_ENTRIES 512
#define PAGE_ENTRIES_WITH_CONTENT 256 /* whose inline bytes fit in one reply */
#define FETCHERS 16

struct client_listing {
    struct hold *hold;
    struct client *client;
    uint64_t directory, parent;

    GPtrArray *page;       /* of struct dirent_record */
    uint64_t after_cookie; /* where the page starts */
    bool has_page, at_end, with_attrs;
    GList link; /* among the client's */
};

int client_opendir(struct client *client, uint64_t directory, struct client_listing **out)
{
    struct client_listing *listing = *out = g_new(struct client_listing, 1);
    *listing = (struct client_listing){
        .hold = client->view ? NULL : hold_take(client->handles, directory),
        .client = client,
        .directory = directory,
        .page = client->view ? NULL : g_ptr_array_new_with_free_func(g_free),
        .link.data = listing,
    };
    if (client->view)
        client->view->users++;
    g_queue_push_tail_link(&client->listings, &listing->link);
    return 0;
}

void client_closedir(struct client_listing *listing)
{
    g_queue_unlink(&listing->client->listings, &listing->link);
    if (listing->client->view) {
        view_release(listing->client);
    } else {
        hold_release(listing->client->handles, listing->hold);
        g_ptr_array_unref(listing->page);
    }
    g_free(listing);
}

/* ---- Pages ---- */

struct page {
    GPtrArray *records;
    bool at_end;
    uint64_t parent;
};

static const struct dirent_record *record_at(const GPtrArray *records, size_t index)
{
    return records->pdata[index];
}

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

static bool page_from_cache(const struct client_listing *listing, uint64_t after_cookie,
                            bool with_attrs, struct page *page)
{
    struct client *client = listing->client;
    const struct item *names = cache_get(client->cache, subject_listing(listing->directory));
    const struct item *self = cache_get(client->cache, subject_inode(listing->directory));
    if (!names || !self)
        return false;
    page->parent = self->inode->parent;
    page->at_end = dirents_copy(names->dirents, after_cookie, PAGE_ENTRIES, page->records);
    return (page->at_end || page->records->len) &&
           !(with_attrs && lacks_attrs(client, listing->directory, page->records));
}

static int fetch_page(struct client *client, uint64_t directory, uint64_t after_cookie,
                      bool with_attrs, struct page *page)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = directory;
    request.after_cookie = after_cookie;
    request.with_attrs = with_attrs;
    request.with_content = with_attrs && prefetch_wants_content(client);
    request.limit = request.with_content ? PAGE_ENTRIES_WITH_CONTENT : PAGE_ENTRIES;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_list, directory, &request);
    if (error)
        return error;

    const Pb__Listing *reply = exchange.reply.body;
    if (!reply->directory || !reply->directory->inode || (!reply->n_entries && !reply->at_end))
        return -EPROTO;
    g_ptr_array_set_size(page->records, 0);
    for (size_t i = 0; i < reply->n_entries; i++) {
        const Pb__Dirent *dirent = reply->entries[i];
        struct span name = span_of_field(dirent->name);
        if (!name.size || name.size > NAME_BYTES_MAX ||
            name_cookie(directory, name) <= after_cookie)
            return -EPROTO;
        g_ptr_array_add(page->records,
                        dirent_record_create(directory, name, dirent->ino, dirent->type));
    }
    page->at_end = reply->at_end;
    page->parent = reply->directory->inode->parent;
    exchange_take_listing(&exchange, directory, after_cookie, reply);
    return 0;
}

struct foreign_inodes {
    struct client *client;
    GArray *inos;
    guint next;
};

/* A partition that is failing over must not hold the listing up: its inodes are left to lookups. */
static void fetch_some_inodes(void *argument)
{
    struct foreign_inodes *foreign = argument;
    struct client *client = foreign->client;
    while (foreign->next < foreign->inos->len) {
        uint64_t ino = g_array_index(foreign->inos, uint64_t, foreign->next++);
        g_auto(inode_view) view = {0};
        int error = attributes_fetch(client, ino, prefetch_wants_content(client),
                                     client->config->lease_ns, &view);
        if (error && error != -ESTALE)
            foreign->next = foreign->inos->len;
    }
}

static void fetch_foreign_inodes(struct client *client, uint64_t directory,
                                 const GPtrArray *records)
{
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < records->len; i++) {
        const struct dirent_record *record = record_at(records, i);
        if (id_partition(record->ino) != id_partition(directory) &&
            !cache_get(client->cache, subject_inode(record->ino)) &&
            cache_get(client->cache, subject_name(directory, record->name)))
            g_array_append_val(inos, record->ino);
    }
    struct foreign_inodes foreign = {client, inos};
    struct fiber_group fetchers = {0};
    for (guint i = 0; i < MIN(FETCHERS, inos->len); i++)
        fiber_group_spawn(client->env, &fetchers, fetch_some_inodes, &foreign);
    fiber_group_join(client->env, &fetchers);
}

void listing_load(struct client *client, uint64_t directory)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(g_free);
    struct page page = {records};
    uint64_t cookie = COOKIE_DOT_DOT;
    while (fetch_page(client, directory, cookie, true, &page) == 0) {
        fetch_foreign_inodes(client, directory, records);
        if (page.at_end || cache_is_shared(client->cache, directory))
            return;
        cookie = record_at(records, records->len - 1)->cookie;
    }
}

static int turn_page(struct client_listing *listing, uint64_t after_cookie, bool with_attrs)
{
    g_autoptr(GPtrArray) records = g_ptr_array_new_with_free_func(g_free);
    struct page page = {records};
    if (!page_from_cache(listing, after_cookie, with_attrs, &page)) {
        int error =
            fetch_page(listing->client, listing->directory, after_cookie, with_attrs, &page);
        if (error)
            return error;
    }
    if (with_attrs)
        fetch_foreign_inodes(listing->client, listing->directory, records);

    g_ptr_array_unref(listing->page);
    listing->page = g_steal_pointer(&records);
    listing->after_cookie = after_cookie;
    listing->parent = page.parent ? page.parent : listing->directory;
    listing->at_end = page.at_end;
    listing->with_attrs = with_attrs;
    listing->has_page = true;
    return 0;
}

static bool page_goes_on_after(const struct client_listing *listing, uint64_t cookie,
                               bool with_attrs)
{
    const GPtrArray *page = listing->page;
    if (!listing->has_page || cookie == 0 || MAX(cookie, COOKIE_DOT_DOT) < listing->after_cookie)
        return false;
    if (page->len && cookie < record_at(page, page->len - 1)->cookie)
        return listing->with_attrs || !with_attrs;
    return listing->at_end;
}

/* ---- Visiting ---- */

static bool visit_record(const struct client_listing *listing, const struct dirent_record *record,
                         bool with_attrs, client_dirent_visitor *visit, void *context)
{
    struct client *client = listing->client;
    struct client_dirent dirent = {record->name, record->ino, record->cookie, record->type};
    struct client_entry entry;
    if (with_attrs) {
        struct item *name =
            cache_get(client->cache, subject_name(listing->directory, record->name));
        const struct item *inode = cache_get(client->cache, subject_inode(record->ino));
        if (name && name->target == record->ino && inode) {
            attributes_hand_up(client, inode->inode, &entry.attr);
            entry.valid_until_ns = cache_hand_up(client->cache, name);
            dirent.entry = &entry;
        }
    }
    return visit(context, &dirent);
}

int client_readdir(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                   client_dirent_visitor *visit, void *context)
{
    if (after_cookie >= INT64_MAX)
        return 0;
    if (listing->client->view)
        return view_readdir(listing->client->view, listing->directory, after_cookie, visit,
                            context);
    if (!page_goes_on_after(listing, after_cookie, with_attrs)) {
        int error = turn_page(listing, MAX(after_cookie, COOKIE_DOT_DOT), with_attrs);
        if (error)
            return error;
    }
    const struct client_dirent dots[] = {
        {span_of_text("."), listing->directory, COOKIE_DOT, S_IFDIR},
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
