#include "client/file/copies.h"

#include "client/file/files.h"
#include "client/rights.h"
#include "client/session/session.h"
#include "format/content.h"
#include "format/limits.h"
#include "slice/layout.h"

#define PAGE_BYTES (XATTR_VALUE_BYTES_MAX / 2) /* leaves room for one more range, however large */

/* ---- The number of copies ---- */

static int get_inode(struct client *client, uint64_t ino, Pb__Inode **out)
{
    struct router *router = client_router(client);
    return router_get_inode(router, ino, router_config(router)->call_timeout_ns, out);
}

static int get_copies(struct client *client, uint64_t ino, GBytes **out)
{
    autofree_message(Pb__Inode) inode = NULL;
    int error = get_inode(client, ino, &inode);
    if (error)
        return error;
    uint32_t copies = inode->copies ? inode->copies : router_config(client_router(client))->copies;
    char *text = g_strdup_printf("%s%u%s", inode->copies ? "" : "default ", copies,
                                 inode->lazy ? " lazy" : "");
    *out = g_bytes_new_take(text, strlen(text));
    return 0;
}

static bool parse_copies(struct span value, Pb__SetAttrRequest *out)
{
    g_autofree char *text = g_strndup(value.size ? (const char *)value.data : "", value.size);
    if ((out->lazy = g_str_has_suffix(text, " lazy")))
        text[strlen(text) - strlen(" lazy")] = '\0';
    guint64 copies = 0;
    bool valid = g_str_equal(text, "default") ||
                 g_ascii_string_to_unsigned(text, 10, 1, COPIES_MAX, &copies, NULL);
    out->copies = (uint32_t)copies;
    return valid;
}

int copies_setxattr(struct client *client, const struct client_credentials *who, uint64_t ino,
                    const char *name, struct span value)
{
    Pb__SetAttrRequest body = PB__SET_ATTR_REQUEST__INIT;
    body.ino = ino;
    body.set_copies = true;
    if (!g_str_equal(name, COPIES_XATTR) || !parse_copies(value, &body))
        return -EINVAL;
    autofree_message(Pb__Inode) inode = NULL;
    int error = get_inode(client, ino, &inode);
    if (error || (error = rights_check(who, inode, NEED_OWNER)))
        return error;
    if (inode->copies == body.copies && !inode->lazy == !body.lazy)
        return 0;
    return session_ask(client_router(client), 0, &method_setattr, id_partition(ino), &body, NULL);
}

/* ---- Where they are ---- */

struct page {
    const struct map *map;
    GPtrArray *ranges; /* of Pb__LocatedRange */
    size_t bytes;
};

static Pb__Holder holder_of(const struct map *map, uint64_t server)
{
    const Pb__Chunkserver *chunk = map_chunkserver(map, server);
    const Pb__Metaserver *meta = map_metaserver(map, server);
    Pb__Holder holder = PB__HOLDER__INIT;
    if (chunk)
        holder = (Pb__Holder){holder.base, chunk->name, chunk->host, chunk->rack, chunk->up};
    else if (meta)
        holder = (Pb__Holder){holder.base, meta->name, meta->host, meta->rack, meta->up};
    return holder;
}

static void add_range(struct page *page, struct extent extent, const uint64_t *servers,
                      size_t count, size_t whole)
{
    Pb__Holder holders[2 * COPIES_MAX], *pointers[2 * COPIES_MAX];
    Pb__LocatedRange range = PB__LOCATED_RANGE__INIT;
    range.offset = extent.offset;
    range.size = extent.size;
    range.slice = extent.slice;
    range.holders = pointers;
    for (size_t i = 0; i < MIN(count, G_N_ELEMENTS(holders)); i++) {
        holders[i] = holder_of(page->map, servers[i]);
        holders[i].whole = i < whole;
        if (*holders[i].name)
            pointers[range.n_holders++] = &holders[i];
    }
    page->bytes += 4 + pb__located_range__get_packed_size(&range);
    g_ptr_array_add(page->ranges, message_copy(&range));
}

static void add_extent(struct page *page, const Pb__ExtentsReply *reply, struct extent extent)
{
    const Pb__SliceGrant none = PB__SLICE_GRANT__INIT, *grant = &none;
    for (size_t i = 0; i < reply->n_slices; i++)
        if (reply->slices[i]->id == extent.slice)
            grant = reply->slices[i];
    struct holders holders = grant_holders(grant);
    add_range(page, extent, holders.ids, holders.count, holders.whole);
}

/* Inline bytes show where no extent lies over them. */
static void add_inline(struct page *page, const Pb__Inode *inode, uint64_t from, uint64_t to)
{
    const Pb__Partition *partition = map_partition(page->map, id_partition(inode->ino));
    to = MIN(to, inode->inline_size);
    if (from < to && partition)
        add_range(page, (struct extent){from, to - from}, partition->copies, partition->n_copies,
                  partition->n_copies);
}

/* Returns the offset up to which the page tells everything. */
static uint64_t fill_page(struct page *page, const Pb__ExtentsReply *reply, uint64_t from)
{
    const Pb__Inode *inode = reply->attr->inode;
    for (size_t i = 0; i < reply->n_extents; i++) {
        struct extent extent;
        if (!extent_decode(reply->extents[i], &extent))
            continue;
        extent = extent_clip(extent, from, MIN(reply->to, inode->size));
        if (!extent.size)
            continue;
        if (page->bytes >= PAGE_BYTES)
            return from;
        add_inline(page, inode, from, extent.offset);
        add_extent(page, reply, extent);
        from = extent_end(extent);
    }
    add_inline(page, inode, from, reply->to);
    return reply->to;
}

int copies_locate(struct router *router, uint64_t ino, uint64_t from, GBytes **out)
{
    Pb__ExtentsRequest body = PB__EXTENTS_REQUEST__INIT;
    body.ino = ino;
    body.from = from;
    body.to = FILE_BYTES_MAX;
    g_auto(rpc_reply) reply = {0};
    int error = session_ask(router, 0, &method_extents, id_partition(ino), &body, &reply);
    if (!error)
        error = router_await_map(router, reply.stamp.map_version, NEVER);
    if (error)
        return error;
    const Pb__ExtentsReply *extents = reply.body;
    if (!extents->attr || !extents->attr->inode)
        return -EBADMSG;

    g_autoptr(GPtrArray) ranges = g_ptr_array_new_with_free_func(message_free);
    struct page page = {router_map(router), ranges};
    uint64_t next = fill_page(&page, extents, from);
    Pb__Locations locations = PB__LOCATIONS__INIT;
    locations.size = extents->attr->inode->size;
    locations.next = next > from && next < locations.size ? next : 0;
    locations.ranges = (Pb__LocatedRange **)ranges->pdata;
    locations.n_ranges = ranges->len;
    *out = message_pack(&locations);
    return 0;
}

int copies_getxattr(struct client *client, uint64_t ino, const char *name, GBytes **out)
{
    if (g_str_equal(name, COPIES_XATTR))
        return get_copies(client, ino, out);
    guint64 from;
    if (!g_str_has_prefix(name, LOCATE_XATTR) ||
        !g_ascii_string_to_unsigned(name + strlen(LOCATE_XATTR), 10, 0, FILE_BYTES_MAX - 1, &from,
                                    NULL))
        return -ENODATA;
    int error = files_flush_inode(client->files, ino);
    return error ? error : copies_locate(client_router(client), ino, from, out);
}
