/* describe.c: verbs that answer as an xattr. docs/reference/xattrs.md has the form of each text. */
#include <inttypes.h>

#include "client/file/copies.h"
#include "client/file/sum.h"
#include "client/table.h"
#include "client/trees/trees.h"
#include "format/chunk.h"
#include "format/limits.h"
#include "fuse/control/call.h"
#include "rpc/router.h"
#include "slice/slice.h"

#define TEXT_BYTES_MAX (60 * KIB)

/* ---- The cluster and the mount ---- */

static const Pb__Map *map_of(const struct call *call)
{
    return router_map(client_router(call->mount->client))->pb;
}

static void add_bytes(GString *text, GBytes *value)
{
    struct span bytes = span_of_bytes(value);
    g_string_append_len(text, (const char *)bytes.data, (gssize)bytes.size);
}

int describe_cluster(struct call *call)
{
    g_string_printf(call->text, "%016" PRIx64, map_of(call)->cluster_id);
    return 0;
}

int describe_chunkservers(struct call *call)
{
    const Pb__Map *map = map_of(call);
    unsigned count = 0;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        count += !map->chunkservers[i]->out &&
                 map->chunkservers[i]->mode != PB__CHUNKSERVER_MODE__DRAINING;
    g_string_printf(call->text, "%u", count);
    return 0;
}

int describe_counters(struct call *call)
{
    g_autoptr(GBytes) value = NULL;
    int result = client_getxattr(call->mount->client, call->ino, span_of_text(call->name), &value);
    add_bytes(call->text, value);
    return result;
}

/* ---- An inode ---- */

int describe_tree(struct call *call)
{
    autofree_message(Pb__Inode) inode = NULL;
    int result = trees_get_inode(call->mount->client, call->ino, &inode);
    g_string_append(call->text, "1");
    return result == 0 && inode->tree != call->ino ? -ENODATA : result;
}

int describe_sum(struct call *call)
{
    uint64_t bytes = SUM_WHOLE_FILE, sum = 0;
    if (call->argument &&
        !g_ascii_string_to_unsigned(call->argument, 10, 0, FILE_BYTES_MAX, &bytes, NULL))
        return -EINVAL;
    int result = client_sum(call->mount->client, call->ino, bytes, &sum);
    g_string_printf(call->text, "%016" PRIx64, sum);
    return result;
}

int describe_copies(struct call *call)
{
    g_autoptr(GBytes) value = NULL;
    int result = copies_getxattr(call->mount->client, call->ino, call->name, &value);
    add_bytes(call->text, value);
    return result;
}

/* Leaves out whether the number is the cluster's default. */
int describe_copies_in_force(struct call *call)
{
    call->name = COPIES_XATTR;
    int result = describe_copies(call);
    g_string_replace(call->text, "default ", "", 1);
    return result;
}

/* ---- Where a file's bytes are stored, for programs that schedule work there ---- */

/* The last line is held back, since the next range may continue it. */
struct lines {
    GString *text;
    size_t bytes_max;
    uint64_t start, end;
    char *servers;
    bool full;
};

static const char *address_of(const Pb__Map *map, const char *name)
{
    for (size_t i = 0; i < map->n_chunkservers; i++) {
        if (g_str_equal(map->chunkservers[i]->name, name))
            return map->chunkservers[i]->address;
    }
    for (size_t i = 0; i < map->n_metaservers; i++) {
        if (g_str_equal(map->metaservers[i]->name, name))
            return map->metaservers[i]->address;
    }
    return "";
}

static int compare_distances(const void *left, const void *right, void *slices)
{
    const Pb__Holder *a = *(Pb__Holder *const *)left, *b = *(Pb__Holder *const *)right;
    return (int)slice_client_distance(slices, a->host, a->rack) -
           (int)slice_client_distance(slices, b->host, b->rack);
}

/* The nearest come first. */
static char *describe_servers(const struct client *client, const Pb__LocatedRange *range)
{
    const struct map *map = router_map(client->router);
    GString *text = g_string_new(NULL);
    g_qsort_with_data(range->holders, (int)range->n_holders, sizeof(void *), compare_distances,
                      client->slices);
    for (size_t i = 0; i < range->n_holders; i++) {
        const Pb__Holder *holder = range->holders[i];
        const char *fields[] = {holder->name, address_of(map->pb, holder->name), holder->host,
                                holder->rack};
        for (size_t field = 0; holder->whole && field < G_N_ELEMENTS(fields); field++) {
            g_string_append_c(text, field ? ',' : ' ');
            g_string_append_uri_escaped(text, fields[field], ":", FALSE);
        }
    }
    return g_string_free(text, FALSE);
}

static void end_line(struct lines *lines)
{
    g_autofree char *servers = g_steal_pointer(&lines->servers);
    if (!servers || lines->full)
        return;
    lines->full = lines->text->len + strlen(servers) > lines->bytes_max;
    if (lines->full)
        g_string_append_printf(lines->text, "more %" PRIu64 "\n", lines->start);
    else
        g_string_append_printf(lines->text, "%" PRIu64 " %" PRIu64 "%s\n", lines->start,
                               lines->end - lines->start, servers);
}

static void add_range(struct lines *lines, const struct client *client,
                      const Pb__LocatedRange *range, uint64_t end)
{
    g_autofree char *servers = describe_servers(client, range);
    if (range->offset != lines->end || g_strcmp0(servers, lines->servers) != 0) {
        end_line(lines);
        lines->start = range->offset;
        lines->servers = g_steal_pointer(&servers);
    }
    lines->end = MIN(end, range->offset + range->size);
}

/* Moves *offset to where the next page starts, or to `end`. */
static int add_page(struct lines *lines, struct client *client, uint64_t ino, uint64_t *offset,
                    uint64_t end)
{
    g_autofree char *name = g_strdup_printf(LOCATE_XATTR "%" PRIu64, *offset);
    g_autoptr(GBytes) packed = NULL;
    int result = copies_getxattr(client, ino, name, &packed);
    if (result < 0)
        return result;
    autofree_message(Pb__Locations) page =
        message_unpack(&pb__locations__descriptor, span_of_bytes(packed));
    for (size_t i = 0; i < page->n_ranges && page->ranges[i]->offset < end; i++)
        add_range(lines, client, page->ranges[i], end);
    *offset = page->next ? page->next : end;
    return 0;
}

int describe_ranges(struct client *client, uint64_t ino, uint64_t offset, uint64_t length,
                    size_t bytes_max, GString *text, bool *whole)
{
    struct lines lines = {text, bytes_max};
    int result = 0;
    for (uint64_t at = offset, end = MIN(offset + length, FILE_BYTES_MAX);
         result == 0 && at < end && !lines.full;)
        result = add_page(&lines, client, ino, &at, end);
    end_line(&lines);
    *whole = !lines.full;
    return result;
}

/* The argument is "OFFSET.LENGTH". */
int describe_locations(struct call *call)
{
    g_auto(GStrv) numbers = g_strsplit(call->argument, ".", -1);
    guint64 offset, length;
    if (g_strv_length(numbers) != 2 ||
        !g_ascii_string_to_unsigned(numbers[0], 10, 0, FILE_BYTES_MAX, &offset, NULL) ||
        !g_ascii_string_to_unsigned(numbers[1], 10, 0, FILE_BYTES_MAX, &length, NULL))
        return -EINVAL;
    bool whole;
    return describe_ranges(call->mount->client, call->ino, offset, length, TEXT_BYTES_MAX,
                           call->text, &whole);
}
