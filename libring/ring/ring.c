#include "ring/ring.h"

#include <stdlib.h>

#include "base/checksum.h"
#include "format/limits.h"

#define TOKENS_PER_SERVER 128
#define LOAD_PERCENT_MAX 115
#define NOBODY UINT32_MAX

struct member {
    uint64_t id;
    char *rack_name;
    uint32_t rack; /* the first member of the same rack; a server without one is alone in its own */
};

struct token {
    uint64_t position;
    uint32_t member;
};

struct ring {
    uint32_t partitions, meta_copies;
    uint32_t member_count, rack_count, copies;
    struct member *members;
    size_t token_count;
    struct token *tokens; /* by position */
    uint64_t *wanted;     /* `copies` ids for each partition; NULL until first asked for */
};

/* The state of dealing out the partitions. */
struct deal {
    const struct ring *ring;
    uint32_t *holders; /* laid out as `wanted` */
    uint32_t *load;    /* of each member */
    uint32_t load_max;
};

bool ring_holds(const Pb__Metaserver *server)
{
    return !server->witness && !server->out && !server->leaving;
}

static uint64_t position_of(uint64_t id, uint64_t token)
{
    uint8_t bytes[8];
    put_big_endian(bytes, id, sizeof bytes);
    return checksum_seeded(bytes, sizeof bytes, token);
}

static int compare_tokens(const void *left, const void *right)
{
    const struct token *a = left, *b = right;
    if (a->position != b->position)
        return a->position < b->position ? -1 : 1;
    return (a->member > b->member) - (a->member < b->member);
}

static void add_member(struct ring *ring, const Pb__Metaserver *server)
{
    uint32_t index = ring->member_count++, rack = 0;
    while (rack < index &&
           (!*server->rack || strcmp(ring->members[rack].rack_name, server->rack) != 0))
        rack++;
    ring->rack_count += rack == index;
    ring->members[index] = (struct member){server->id, g_strdup(server->rack), rack};
    for (uint64_t token = 0; token < TOKENS_PER_SERVER; token++)
        ring->tokens[ring->token_count++] = (struct token){position_of(server->id, token), index};
}

static struct ring *ring_create(const Pb__Map *map)
{
    struct ring *ring = g_new0(struct ring, 1);
    ring->partitions = map->n_partitions;
    ring->meta_copies = map->meta_copies;
    ring->members = g_new(struct member, map->n_metaservers);
    ring->tokens = g_new(struct token, map->n_metaservers * TOKENS_PER_SERVER);
    for (size_t i = 0; i < map->n_metaservers; i++)
        if (ring_holds(map->metaservers[i]))
            add_member(ring, map->metaservers[i]);
    if (ring->token_count)
        qsort(ring->tokens, ring->token_count, sizeof(struct token), compare_tokens);
    ring->copies = MIN(MIN(map->meta_copies, COPIES_MAX), ring->member_count);
    return ring;
}

void ring_destroy(struct ring *ring)
{
    if (!ring)
        return;
    for (uint32_t i = 0; i < ring->member_count; i++)
        g_free(ring->members[i].rack_name);
    g_free(ring->members);
    g_free(ring->tokens);
    g_free(ring->wanted);
    g_free(ring);
}

static bool ring_matches(const struct ring *ring, const Pb__Map *map)
{
    uint32_t count = 0;
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        if (!ring_holds(server))
            continue;
        if (count == ring->member_count || ring->members[count].id != server->id ||
            strcmp(ring->members[count].rack_name, server->rack) != 0)
            return false;
        count++;
    }
    return count == ring->member_count && ring->partitions == map->n_partitions &&
           ring->meta_copies == map->meta_copies;
}

bool ring_update(struct ring **ring, const Pb__Map *map)
{
    if (*ring && ring_matches(*ring, map))
        return false;
    ring_destroy(*ring);
    *ring = ring_create(map);
    return true;
}

/* The index of the first token at or after the position; token_count stands for 0. */
static size_t token_after(const struct ring *ring, uint64_t position)
{
    size_t low = 0, high = ring->token_count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (ring->tokens[middle].position < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* ---- Partitions ---- */

static bool may_hold(const struct ring *ring, const uint32_t *holders, uint32_t rank,
                     uint32_t member)
{
    bool rack_is_free = rank < ring->rack_count;
    for (uint32_t i = 0; i < rank; i++)
        if (holders[i] == member ||
            (rack_is_free && ring->members[holders[i]].rack == ring->members[member].rack))
            return false;
    return true;
}

/* Racks come before load: when all that may hold the copy are full, the emptiest takes it. */
static uint32_t emptiest_holder(const struct deal *deal, const uint32_t *holders, uint32_t rank)
{
    uint32_t best = NOBODY;
    for (uint32_t member = 0; member < deal->ring->member_count; member++)
        if ((best == NOBODY || deal->load[member] < deal->load[best]) &&
            may_hold(deal->ring, holders, rank, member))
            best = member;
    return best;
}

static uint32_t next_holder(const struct deal *deal, uint32_t partition, uint32_t rank)
{
    const struct ring *ring = deal->ring;
    const uint32_t *holders = &deal->holders[(size_t)partition * ring->copies];
    size_t first = token_after(ring, UINT64_MAX / ring->partitions * partition);
    for (size_t step = 0; step < ring->token_count; step++) {
        uint32_t member = ring->tokens[(first + step) % ring->token_count].member;
        if (deal->load[member] < deal->load_max && may_hold(ring, holders, rank, member))
            return member;
        if (step == ring->member_count) {
            uint32_t emptiest = emptiest_holder(deal, holders, rank);
            if (deal->load[emptiest] >= deal->load_max)
                return emptiest;
        }
    }
    g_assert_not_reached();
}

static uint32_t load_bound(const struct ring *ring, uint32_t copies)
{
    uint64_t total = (uint64_t)ring->partitions * copies;
    uint64_t least = (total + ring->member_count - 1) / ring->member_count;
    return (uint32_t)MAX(least, total * LOAD_PERCENT_MAX / 100 / ring->member_count);
}

/* All the primaries are dealt first, under a bound of their own, and then the successors. */
static void deal_partitions(struct ring *ring)
{
    size_t slots = (size_t)ring->partitions * ring->copies;
    g_autofree uint32_t *holders = g_new(uint32_t, slots);
    g_autofree uint32_t *load = g_new0(uint32_t, ring->member_count);
    struct deal deal = {.ring = ring, .holders = holders, .load = load};
    ring->wanted = g_new(uint64_t, slots);
    for (uint32_t rank = 0; rank < ring->copies; rank++) {
        deal.load_max = load_bound(ring, rank ? ring->copies : 1);
        for (uint32_t partition = 0; partition < ring->partitions; partition++) {
            uint32_t member = next_holder(&deal, partition, rank);
            size_t slot = (size_t)partition * ring->copies + rank;
            load[member]++;
            holders[slot] = member;
            ring->wanted[slot] = ring->members[member].id;
        }
    }
}

size_t ring_wanted(struct ring *ring, uint32_t partition, const uint64_t **ids)
{
    *ids = NULL;
    if (!ring->copies || partition >= ring->partitions)
        return 0;
    if (!ring->wanted)
        deal_partitions(ring);
    *ids = &ring->wanted[(size_t)partition * ring->copies];
    return ring->copies;
}

/* ---- Cells ---- */

const Pb__Metaserver *ring_cell(const struct ring *ring, const struct map *map,
                                uint64_t chunkserver, const char *cell)
{
    uint64_t position = position_of(chunkserver, 0);
    for (size_t i = 0; cell && *cell && i < map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = map->pb->metaservers[i];
        if (server->witness || server->leaving || strcmp(server->name, cell) != 0)
            continue;
        if (server->up)
            return server;
        position = position_of(server->id, 0); /* so that the whole cell moves together */
    }

    size_t first = token_after(ring, position);
    for (size_t step = 0; step < ring->token_count; step++) {
        uint32_t member = ring->tokens[(first + step) % ring->token_count].member;
        const Pb__Metaserver *server = map_metaserver(map, ring->members[member].id);
        if (server && server->up)
            return server;
    }
    return NULL;
}
