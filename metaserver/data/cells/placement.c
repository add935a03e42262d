#include "metaserver/data/cells/state.h"

#define DRAWS 3

/* What speaks against a server, the least first. The choice is among those with the lowest sum. */
enum drawback {
    OTHER_CELL = 1 << 0,
    MUCH_FULLER = 1 << 1,
    SAME_HOST = 1 << 2,
    NOT_WRITERS_HOST = 1 << 3,
    SAME_RACK = 1 << 4,
    STUCK = 1 << 5,
};

struct candidate {
    const Pb__Chunkserver *entry;
    const struct cell_server *server;
    double fullness;
};

struct choice {
    struct cell *cell;
    const struct placement *placement;
    double mean_fullness;
    GArray *candidates;
    const Pb__Chunkserver *taken[2 * COPIES_MAX]; /* held or chosen */
    size_t taken_count;
};

bool cell_usage(const struct cell *cell, uint64_t id, uint64_t *used_bytes, uint64_t *free_bytes)
{
    const struct cell_server *server = g_tree_lookup(cell->servers, &id);
    if (!server || !server->usage)
        return false;
    *used_bytes = server->used_bytes;
    *free_bytes = server->free_bytes;
    return true;
}

/* The share of their space that the writable chunkservers use, from 0 to 1. */
static double cell_mean_fullness(const struct cell *cell)
{
    const struct map *map = router_map(cell->engine->router);
    double used = 0, total = 0;
    for (guint i = 0; i < cell->listed->len; i++) {
        const struct cell_server *server = cell->listed->pdata[i];
        if (entry_writable(map->pb->chunkservers[i])) {
            used += (double)server->used_bytes;
            total += (double)server->used_bytes + (double)server->free_bytes;
        }
    }
    return total > 0 ? used / total : 0;
}

static unsigned drawbacks_of(const struct choice *choice, const struct candidate *candidate)
{
    const Pb__Chunkserver *entry = candidate->entry;
    const char *writer = choice->placement->writer_host;
    bool same_host = false, one_rack = choice->taken_count > 0;
    for (size_t i = 0; i < choice->taken_count; i++) {
        same_host |= g_str_equal(choice->taken[i]->host, entry->host);
        one_rack &= g_str_equal(choice->taken[i]->rack, entry->rack);
    }
    bool local = writer && g_str_equal(writer, entry->host) &&
                 candidate->fullness <= choice->mean_fullness + 0.1;

    unsigned drawbacks = 0;
    if (!choice->placement->spread && !cell_server_is_ours(choice->cell, candidate->server))
        drawbacks |= OTHER_CELL;
    if (candidate->fullness > 1.05 * choice->mean_fullness + 0.005)
        drawbacks |= MUCH_FULLER;
    if (same_host)
        drawbacks |= SAME_HOST;
    if (!choice->taken_count && !local)
        drawbacks |= NOT_WRITERS_HOST;
    if (one_rack)
        drawbacks |= SAME_RACK;
    if (candidate->server->usage && candidate->server->usage->stuck)
        drawbacks |= STUCK;
    return drawbacks;
}

/* Takes the emptiest of a few that are drawn by lot: always the emptiest would have every
 * metaserver flood the same one until its next report. Returns its drawbacks. */
static unsigned take_one(struct choice *choice)
{
    const struct candidate *all = (const struct candidate *)(void *)choice->candidates->data;
    g_autofree guint *best = g_new0(guint, choice->candidates->len);
    guint count = 0;
    unsigned least = UINT_MAX;
    for (guint i = 0; i < choice->candidates->len; i++) {
        unsigned drawbacks = drawbacks_of(choice, &all[i]);
        if (drawbacks < least) {
            least = drawbacks;
            count = 0;
        }
        if (drawbacks == least)
            best[count++] = i;
    }
    g_assert(count > 0);

    guint winner = 0;
    for (int draw = 0; draw < DRAWS; draw++) {
        guint drawn = best[env_random(choice->cell->engine->env) % count];
        if (draw == 0 || all[drawn].fullness < all[winner].fullness)
            winner = drawn;
    }
    choice->taken[choice->taken_count++] = all[winner].entry;
    g_array_remove_index_fast(choice->candidates, winner);
    return least;
}

/* Returns 0, or why there are fewer candidates than `needed`. */
static int find_candidates(struct choice *choice, const struct map *map, size_t needed,
                           uint64_t least_bytes)
{
    const struct placement *placement = choice->placement;
    size_t writable = 0, roomy = 0;
    for (guint i = 0; i < choice->cell->listed->len; i++) {
        const Pb__Chunkserver *entry = map->pb->chunkservers[i];
        const struct cell_server *server = choice->cell->listed->pdata[i];
        if (ids_have(placement->held, placement->held_count, entry->id)) {
            if (choice->taken_count < COPIES_MAX)
                choice->taken[choice->taken_count++] = entry;
            continue;
        }
        if (!entry_writable(entry))
            continue;
        writable++;
        /* Figures without a disk are from before it came back, and say nothing of its room. */
        bool known = server->usage && server->usage->n_disks;
        if (known && server->free_bytes < least_bytes)
            continue;
        roomy++;
        struct candidate candidate = {entry, server,
                                      known ? cell_server_fullness(server) : choice->mean_fullness};
        if (!ids_have(placement->avoid, placement->avoid_count, entry->id))
            g_array_append_val(choice->candidates, candidate);
    }
    if (choice->candidates->len >= needed)
        return 0;
    return writable >= needed && roomy < needed ? -ENOSPC : -EAGAIN;
}

int cell_place(struct cell *cell, const struct placement *placement, uint64_t chosen[COPIES_MAX])
{
    const struct map *map = router_map(cell->engine->router);
    if (!map)
        return -EAGAIN;
    size_t copies = CLAMP(placement->copies, 1, COPIES_MAX), held = placement->held_count;
    size_t wanted = copies > held ? copies - held : 1;
    size_t needed = held == 0 && copies > 1 ? 2 : 1;

    g_autoptr(GArray) candidates = g_array_new(FALSE, FALSE, sizeof(struct candidate));
    struct choice choice = {cell, placement, cell_mean_fullness(cell), candidates};
    int error = find_candidates(&choice, map, needed, ROOM_BYTES);
    if (error && placement->promised) {
        g_array_set_size(candidates, 0);
        choice.taken_count = 0;
        error = find_candidates(&choice, map, needed, ROOM_BYTES / 4);
    }
    if (error)
        return error;

    size_t count = 0;
    for (size_t sound = 0; count < wanted && candidates->len;) {
        /* Fewer copies for now are better than a slow chain, unless it is slow in any case. */
        if (!(take_one(&choice) & STUCK))
            sound++;
        else if (sound >= needed)
            break;
        chosen[count++] = choice.taken[choice.taken_count - 1]->id;
    }
    return (int)count;
}
