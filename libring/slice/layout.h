/*
 * layout.h: how a slice lies on chunkservers. Nothing outside this folder reads or writes the
 * layout in a slice's record, in a grant or in a reference. There is one layout: each holder keeps
 * a copy.
 */
#pragma once
#include "format/content.pb-c.h"
#include "slice/slice.h"

#define HOLDERS_MAX (2 * COPIES_MAX)

enum holding {
    HOLDS_NOTHING,
    HOLDS_PART, /* being filled, damaged, or not known to be whole */
    HOLDS_WHOLE,
};

/* The chunkservers that hold a slice. The first `whole` of them hold all that they should. */
struct holders {
    size_t count, whole;
    uint64_t ids[HOLDERS_MAX];
};

enum holding holders_find(const struct holders *holders, uint64_t server);

/* Puts the server last among its like. There must be room for a new one. */
void holders_set(struct holders *holders, uint64_t server, enum holding holding);

/* ---- In a record ---- */

/* Gives a new record its layout, with no holders. */
void layout_init(Pb__Slice *slice, struct arena *arena);

/* Is it known, and within the limits? The calls below are for a record whose layout is. */
bool layout_is_valid(const Pb__Slice *slice);

struct holders layout_holders(const Pb__Slice *slice);
void layout_set_holders(Pb__Slice *slice, const struct holders *holders, struct arena *arena);

/* How many whole holders it should have, or 0 for the cluster's setting. */
uint32_t layout_wanted(const Pb__Slice *slice);
void layout_set_wanted(Pb__Slice *slice, uint32_t wanted);

/* ---- Parked slices, whose bytes the metaservers still have ---- */

/* May a commit of the file park so many bytes? `copies` is the file's. */
bool may_park(const struct config *config, const struct map *map, uint64_t ino, uint32_t copies,
              size_t size);

/* What a commit's bytes count against the partition's limit, which so limits their keys too. */
static inline uint64_t parked_weight(size_t size)
{
    return MAX(size, 4 * KIB);
}

/* ---- In a grant ---- */

/* Leaves out the servers that have left the cluster, for which a reader would wait in vain. */
Pb__SliceGrant *layout_grant(const Pb__Slice *slice, const struct map *map, struct token token,
                             struct arena *arena);

struct holders grant_holders(const Pb__SliceGrant *grant);

/* ---- In a reference ---- */

struct slice_ref slice_ref_make(uint64_t id, struct token token, const struct holders *holders);

/* Gives -ERR_NO_COPY if the grant names no holder. */
int slice_ref_of_grant(const Pb__SliceGrant *grant, struct slice_ref *out);

/* The same for the grant of this slice in a reply, which may lack one. */
int slice_ref_find(const Pb__ExtentsReply *reply, uint64_t id, struct slice_ref *out);
/* The slice's place among the reply's grants, or NULL. */
Pb__SliceGrant **slice_grant_find(const Pb__ExtentsReply *reply, uint64_t id);

bool slice_ref_has(const struct slice_ref *ref, uint64_t server);

/* Does the map show no holder that is down, or takes no writes? */
bool slice_ref_is_writable(const struct slice_ref *ref, const struct map *map);
