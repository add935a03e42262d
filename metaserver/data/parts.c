/* parts.c: a slice may hold bytes of many files, and of none. So a key that may not read every file
 * gets tokens for just the parts that the extents name. */
#include "metaserver/data/content.h"

#include "format/chunk.h"
#include "slice/layout.h"

static bool may_read_all(const struct op *op, const struct map *map)
{
    if (!op->call || !op->call->key)
        return true;
    const Pb__NamedKey *key = map_key(map, op->call->key);
    return key && !key->tree && !key->squash_root;
}

/* Not so only while the cluster is being upgraded. */
static bool holders_know_ranges(const struct map *map, const Pb__SliceGrant *grant)
{
    for (size_t i = 0; i < grant->n_servers; i++) {
        const Pb__Chunkserver *holder = map_chunkserver(map, grant->servers[i]);
        if (holder && holder->up && !holder->knows_ranges)
            return false;
    }
    return true;
}

/* Returns false if that would take in bytes between the two. */
static bool widen(struct slice_part *part, const Pb__Extent *extent)
{
    struct slice_part more = {extent->slice_offset, extent->slice_offset + extent->size};
    if (part->to && (more.from > part->to || more.to < part->from))
        return false;
    *part =
        part->to ? (struct slice_part){MIN(part->from, more.from), MAX(part->to, more.to)} : more;
    return true;
}

void parts_confine(struct op *op, Pb__ExtentsReply *reply)
{
    const struct map *map = router_map(op->engine->router);
    if (!reply->n_slices || may_read_all(op, map))
        return;
    size_t count = reply->n_slices;
    struct slice_part *parts = op_alloc(op, count * sizeof *parts);
    for (size_t i = 0; i < reply->n_extents; i++) {
        const Pb__Extent *extent = reply->extents[i];
        Pb__SliceGrant **grant = slice_grant_find(reply, extent->slice);
        if (grant && !widen(&parts[grant - reply->slices], extent)) {
            reply->to = extent->offset;
            reply->n_extents = i;
        }
    }

    reply->n_slices = 0;
    for (size_t i = 0; i < count; i++) {
        Pb__SliceGrant *grant = reply->slices[i];
        if (!parts[i].to)
            continue;
        struct token token = token_make_part(op->engine->config, grant->id, parts[i], op->time_ns);
        if (holders_know_ranges(map, grant))
            grant->token = field_of_span(op_copy(op, token_span(&token)));
        reply->slices[reply->n_slices++] = grant;
    }
}
