/* room.h: the methods on grants of space and quota, numbers 960 to 969. */
#pragma once
#include "base/units.h"
#include "format/method.h"
#include "format/room.pb-c.h"

#define GRANT_LIFE_NS SECONDS(3) /* for which quota may be used after it was last confirmed */
/* A chunkserver's headers add up to this part to what fallocate sets aside. */
#define RESERVED_OVERHEAD_SHARE 64
#define HOLDINGS_MAX 65536
#define NEEDS_MAX 256

/* Not routed. Gives -EAGAIN at any server but the catalog's primary. */
extern const struct rpc_method method_room;
/* To a holder: send that request now. */
extern const struct rpc_method method_room_changed;

/* An account's limit of 0 is none, so this stands for one that allows nothing. */
#define LIMIT_NOTHING UINT64_MAX

static inline uint64_t limit_amount(uint64_t limit)
{
    return limit == LIMIT_NOTHING ? 0 : limit;
}

/* One limit: the bytes or the files of a quota, or the cluster's space. */
struct budget_key {
    Pb__Claim__Kind kind;
    uint64_t id;
};

struct claim {
    struct budget_key key;
    uint64_t amount;
};

/* Orders a GTree whose keys begin with a budget_key. */
gint budget_keys_compare(gconstpointer left, gconstpointer right, gpointer unused);

static inline struct budget_key budget_key_of(const Pb__Claim *claim)
{
    return (struct budget_key){claim->kind, claim->id};
}

static inline Pb__Claim claim_encode(struct claim claim)
{
    return (Pb__Claim){PROTOBUF_C_MESSAGE_INIT(&pb__claim__descriptor), claim.key.kind,
                       claim.key.id, claim.amount};
}

static inline bool budget_is_space(struct budget_key key)
{
    return key.kind == PB__CLAIM__KIND__SPACE;
}
