#include "slice/layout.h"

#include <stdlib.h>

#include "format/ids.h"

/* ---- Holders ---- */

static size_t index_of(const uint64_t *ids, size_t count, uint64_t id)
{
    size_t index = 0;
    while (index < count && ids[index] != id)
        index++;
    return index;
}

static void append(struct holders *holders, const uint64_t *ids, size_t count)
{
    for (size_t i = 0; i < count && holders->count < HOLDERS_MAX; i++)
        holders->ids[holders->count++] = ids[i];
}

enum holding holders_find(const struct holders *holders, uint64_t server)
{
    size_t index = index_of(holders->ids, holders->count, server);
    return index < holders->whole   ? HOLDS_WHOLE
           : index < holders->count ? HOLDS_PART
                                    : HOLDS_NOTHING;
}

void holders_set(struct holders *holders, uint64_t server, enum holding holding)
{
    const struct holders old = *holders;
    holders->count = holders->whole = 0;
    for (size_t i = 0; i < old.count; i++)
        if (old.ids[i] != server) {
            append(holders, &old.ids[i], 1);
            holders->whole += i < old.whole;
        }
    if (holding == HOLDS_NOTHING)
        return;
    g_assert(holders->count < HOLDERS_MAX);
    size_t at = holding == HOLDS_WHOLE ? holders->whole++ : holders->count;
    memmove(holders->ids + at + 1, holders->ids + at, (holders->count++ - at) * sizeof server);
    holders->ids[at] = server;
}

/* ---- In a record ---- */

void layout_init(Pb__Slice *slice, struct arena *arena)
{
    slice->layout_case = PB__SLICE__LAYOUT_COPIES;
    slice->copies = arena_alloc(arena, sizeof *slice->copies);
    pb__copies__init(slice->copies);
}

bool layout_is_valid(const Pb__Slice *slice)
{
    return slice->layout_case == PB__SLICE__LAYOUT_COPIES && slice->copies &&
           slice->copies->n_whole + slice->copies->n_partial <= HOLDERS_MAX &&
           slice->copies->wanted <= COPIES_MAX;
}

struct holders layout_holders(const Pb__Slice *slice)
{
    struct holders holders = {0};
    append(&holders, slice->copies->whole, slice->copies->n_whole);
    holders.whole = holders.count;
    append(&holders, slice->copies->partial, slice->copies->n_partial);
    return holders;
}

static uint64_t *copy_ids(const struct holders *holders, struct arena *arena)
{
    return memcpy(arena_alloc(arena, sizeof holders->ids), holders->ids, sizeof holders->ids);
}

void layout_set_holders(Pb__Slice *slice, const struct holders *holders, struct arena *arena)
{
    Pb__Copies *copies = slice->copies;
    copies->whole = copy_ids(holders, arena);
    copies->n_whole = holders->whole;
    copies->partial = copies->whole + holders->whole;
    copies->n_partial = holders->count - holders->whole;
}

uint32_t layout_wanted(const Pb__Slice *slice)
{
    return slice->copies->wanted;
}

void layout_set_wanted(Pb__Slice *slice, uint32_t wanted)
{
    slice->copies->wanted = wanted;
}

/* ---- Parked slices ---- */

bool may_park(const struct config *config, const struct map *map, uint64_t ino, uint32_t copies,
              size_t size)
{
    const Pb__Partition *partition = map ? map_partition(map, id_partition(ino)) : NULL;
    return partition && map->upgraded && size <= MIN(config->park_bytes, PARK_BYTES_MAX) &&
           (copies ?: config->copies) <= partition->n_copies;
}

/* ---- In a grant ---- */

Pb__SliceGrant *layout_grant(const Pb__Slice *slice, const struct map *map, struct token token,
                             struct arena *arena)
{
    struct holders holders = layout_holders(slice);
    for (size_t i = holders.count; i > 0; i--)
        if (i <= holders.count && !map_chunkserver(map, holders.ids[i - 1]))
            holders_set(&holders, holders.ids[i - 1], HOLDS_NOTHING);

    Pb__SliceGrant *grant = arena_alloc(arena, sizeof *grant);
    pb__slice_grant__init(grant);
    grant->id = slice->id;
    grant->servers = copy_ids(&holders, arena);
    grant->n_servers = holders.count;
    grant->whole = holders.whole;
    grant->token.data = memcpy(arena_alloc(arena, TOKEN_BYTES), token.bytes, TOKEN_BYTES);
    grant->token.len = TOKEN_BYTES;
    return grant;
}

struct holders grant_holders(const Pb__SliceGrant *grant)
{
    struct holders holders = {0};
    append(&holders, grant->servers, grant->n_servers);
    holders.whole = MIN(grant->whole, holders.count);
    return holders;
}

/* ---- In a reference ---- */

struct slice_ref slice_ref_make(uint64_t id, struct token token, const struct holders *holders)
{
    struct slice_ref ref = {id, token, MIN(holders->count, COPIES_MAX)};
    memcpy(ref.copies, holders->ids, ref.copy_count * sizeof *ref.copies);
    return ref;
}

int slice_ref_of_grant(const Pb__SliceGrant *grant, struct slice_ref *out)
{
    struct holders holders = grant_holders(grant);
    *out = slice_ref_make(grant->id, token_of_span(span_of_field(grant->token)), &holders);
    return holders.count ? 0 : -ERR_NO_COPY;
}

static int compare_grant(const void *id, const void *element)
{
    uint64_t a = *(const uint64_t *)id, b = (*(Pb__SliceGrant *const *)element)->id;
    return (a > b) - (a < b);
}

Pb__SliceGrant **slice_grant_find(const Pb__ExtentsReply *reply, uint64_t id)
{
    return reply->n_slices
               ? bsearch(&id, reply->slices, reply->n_slices, sizeof(void *), compare_grant)
               : NULL;
}

int slice_ref_find(const Pb__ExtentsReply *reply, uint64_t id, struct slice_ref *out)
{
    Pb__SliceGrant **found = slice_grant_find(reply, id);
    return found ? slice_ref_of_grant(*found, out) : -ERR_NO_COPY;
}

bool slice_ref_has(const struct slice_ref *ref, uint64_t server)
{
    return index_of(ref->copies, ref->copy_count, server) < ref->copy_count;
}

bool slice_ref_is_writable(const struct slice_ref *ref, const struct map *map)
{
    for (size_t i = 0; i < ref->copy_count; i++) {
        const Pb__Chunkserver *server = map_chunkserver(map, ref->copies[i]);
        if (server && (!server->up || server->mode != PB__CHUNKSERVER_MODE__READ_WRITE))
            return false;
    }
    return true;
}
