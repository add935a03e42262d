#include <sys/stat.h>

#include "base/log.h"
#include "cli/web/http.h"
#include "client/file/copies.h"
#include "client/path/resolve.h"
#include "format/chunk.h"
#include "format/ids.h"
#include "format/limits.h"
#include "format/namespace.h"

#define TIMEOUT_NS SECONDS(5)
#define PAGE_ENTRIES 200

/* Follows no symlink. */
static int walk(struct router *router, struct span path, uint64_t *ino)
{
    *ino = ROOT_INO;
    for (struct span name; (name = path_take_name(&path)).size;) {
        Pb__LookupRequest body = PB__LOOKUP_REQUEST__INIT;
        body.directory = *ino;
        body.name = field_of_span(name);
        g_auto(rpc_reply) reply = {0};
        int error =
            router_ask(router, &method_lookup, id_partition(*ino), &body, TIMEOUT_NS, &reply);
        if (error)
            return error;
        const Pb__Dirent *entry = ((Pb__LookupReply *)reply.body)->entry;
        if (!entry || !entry->ino)
            return -ENOENT;
        *ino = entry->ino;
    }
    return 0;
}

/* ---- One inode ---- */

static void add_shown(cJSON *object, const char *key, struct span bytes)
{
    g_autofree char *shown = text_escape(bytes);
    json_add_text(object, key, shown);
}

/* JavaScript's numbers would round it. */
static void add_next(cJSON *object, uint64_t next)
{
    g_autofree char *digits = next ? g_strdup_printf("%" PRIu64, next) : NULL;
    json_add_text(object, "next", digits);
}

static const char *type_name(uint32_t mode)
{
    return S_ISDIR(mode)   ? "directory"
           : S_ISREG(mode) ? "file"
           : S_ISLNK(mode) ? "symlink"
                           : "special";
}

static void add_attributes(cJSON *object, const Pb__Inode *inode)
{
    json_add_count(object, "mode", inode->mode & ALLPERMS);
    json_add_count(object, "uid", inode->uid);
    json_add_count(object, "gid", inode->gid);
    json_add_count(object, "size", inode->size);
    cJSON_AddNumberToObject(object, "mtime", (double)inode->mtime_sec);
    if (S_ISDIR(inode->mode))
        json_add_count(object, "entry_count", inode->entry_count);
    if (S_ISLNK(inode->mode))
        add_shown(object, "target", span_of_field(inode->target));
}

static void append_copy(cJSON *copies, const char *server, bool up, bool whole)
{
    cJSON *copy = json_append_object(copies);
    json_add_text(copy, "server", server);
    cJSON_AddBoolToObject(copy, "up", up);
    cJSON_AddBoolToObject(copy, "whole", whole);
}

static void add_metadata_copies(cJSON *object, const struct map *map, uint64_t ino)
{
    const Pb__Partition *partition = map_partition(map, id_partition(ino));
    json_add_count(object, "partition", id_partition(ino));
    cJSON *copies = cJSON_AddArrayToObject(object, "metadata_copies");
    for (size_t i = 0; partition && i < partition->n_copies; i++) {
        const Pb__Metaserver *server = map_metaserver(map, partition->copies[i]);
        append_copy(copies, server->name, server->up, true);
    }
}

static int locate(struct router *router, uint64_t ino, uint64_t from, Pb__Locations **out)
{
    g_autoptr(GBytes) packed = NULL;
    int error = from < FILE_BYTES_MAX ? copies_locate(router, ino, from, &packed) : -EINVAL;
    if (!error)
        *out = message_unpack(&pb__locations__descriptor, span_of_bytes(packed));
    return error;
}

static int add_ranges(cJSON *object, struct router *router, uint64_t ino, uint64_t from)
{
    autofree_message(Pb__Locations) page = NULL;
    int error = locate(router, ino, from, &page);
    if (error)
        return error;
    cJSON *ranges = cJSON_AddArrayToObject(object, "ranges");
    for (size_t i = 0; i < page->n_ranges; i++) {
        const Pb__LocatedRange *located = page->ranges[i];
        cJSON *range = json_append_object(ranges);
        json_add_count(range, "offset", located->offset);
        json_add_count(range, "length", located->size);
        cJSON_AddBoolToObject(range, "inline", !located->slice);
        cJSON *copies = cJSON_AddArrayToObject(range, "copies");
        for (Pb__Holder **each = located->holders; each != located->holders + located->n_holders;
             each++)
            append_copy(copies, (*each)->name, (*each)->up, (*each)->whole);
    }
    add_next(object, page->next);
    return 0;
}

/* ---- A directory's entries ---- */

struct entry {
    struct router *router;
    const Pb__Dirent *dirent;
    cJSON *object;
};

/* The servers that hold any of the file's first page of ranges. */
static void add_data_copies(cJSON *object, struct router *router, uint64_t ino)
{
    autofree_message(Pb__Locations) page = NULL;
    if (locate(router, ino, 0, &page) != 0)
        return;
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    cJSON *copies = cJSON_AddArrayToObject(object, "copies");
    for (size_t i = 0; i < page->n_ranges; i++) {
        for (size_t j = 0; j < page->ranges[i]->n_holders; j++) {
            const Pb__Holder *holder = page->ranges[i]->holders[j];
            if (g_hash_table_add(seen, holder->name))
                append_copy(copies, holder->name, holder->up, holder->whole);
        }
    }
    cJSON_AddBoolToObject(object, "more_copies", page->next != 0);
}

/* What cannot be had is left out, and the name is still shown. */
static void describe_entry(void *argument)
{
    const struct entry *entry = argument;
    const Pb__Dirent *dirent = entry->dirent;
    g_autofree char *link = g_uri_escape_bytes(dirent->name.data, dirent->name.len, NULL);
    add_shown(entry->object, "name", span_of_field(dirent->name));
    json_add_text(entry->object, "link", link);
    json_add_text(entry->object, "type", type_name(dirent->type));

    autofree_message(Pb__Inode) asked = NULL;
    const Pb__Inode *inode = dirent->attr ? dirent->attr->inode : NULL;
    if (!inode && router_get_inode(entry->router, dirent->ino, TIMEOUT_NS, &asked) != 0)
        return;
    inode = inode ?: asked;
    add_attributes(entry->object, inode);
    add_metadata_copies(entry->object, router_map(entry->router), dirent->ino);
    if (S_ISREG(inode->mode) && inode->size)
        add_data_copies(entry->object, entry->router, dirent->ino);
}

static int add_entries(cJSON *object, const struct cli_cluster *cluster, uint64_t ino,
                       uint64_t after_cookie)
{
    Pb__ListRequest body = PB__LIST_REQUEST__INIT;
    body.directory = ino;
    body.after_cookie = after_cookie;
    body.limit = PAGE_ENTRIES;
    body.with_attrs = true;
    g_auto(rpc_reply) reply = {0};
    int error =
        router_ask(cluster->router, &method_list, id_partition(ino), &body, TIMEOUT_NS, &reply);
    if (error)
        return error;

    const Pb__Listing *listing = reply.body;
    size_t count = listing->n_entries;
    cJSON *list = cJSON_AddArrayToObject(object, "entries");
    g_autofree struct entry *entries = g_new(struct entry, count);
    struct fiber_group group = {0};
    for (size_t i = 0; i < count; i++) {
        entries[i] = (struct entry){cluster->router, listing->entries[i], json_append_object(list)};
        fiber_group_spawn(cluster->env, &group, describe_entry, &entries[i]);
    }
    fiber_group_join(cluster->env, &group);
    add_next(object, listing->at_end || !count
                         ? 0
                         : name_cookie(ino, span_of_field(listing->entries[count - 1]->name)));
    return 0;
}

/* ---- The reply ---- */

static int describe(cJSON *object, const struct cli_cluster *cluster, struct span path,
                    uint64_t from)
{
    struct router *router = cluster->router;
    uint64_t ino;
    autofree_message(Pb__Inode) inode = NULL;
    int error = path.size ? path_check(path) : 0;
    if (!error)
        error = router_await_map(router, 1, env_after(cluster->env, TIMEOUT_NS));
    if (!error)
        error = walk(router, path, &ino);
    if (!error)
        error = router_get_inode(router, ino, TIMEOUT_NS, &inode);
    if (error)
        return error;

    add_shown(object, "path", path);
    json_add_text(object, "type", type_name(inode->mode));
    add_attributes(object, inode);
    add_metadata_copies(object, router_map(router), ino);
    if (S_ISDIR(inode->mode))
        return add_entries(object, cluster, ino, from);
    return S_ISREG(inode->mode) ? add_ranges(object, router, ino, from) : 0;
}

struct http_reply explorer_reply(const struct cli_cluster *cluster,
                                 const struct http_request *request)
{
    struct span digits = http_argument(request, "from");
    guint64 from = 0;
    if (digits.size &&
        !g_ascii_string_to_unsigned((const char *)digits.data, 10, 0, INT64_MAX, &from, NULL))
        return http_error(400, "`from` takes the `next` of an earlier page.");
    g_autoptr(cJSON) root = cJSON_CreateObject();
    int error = describe(root, cluster, http_argument(request, "path"), from);
    if (error == -ENOENT || error == -ESTALE || error == -ENOTDIR)
        return http_error(404, "There is no such file or directory.");
    if (error)
        return http_error(error == -EINVAL || error == -ENAMETOOLONG ? 400 : 503,
                          error_text(error));
    return http_json(root);
}
