/* Which metaservers vote: five, or three, or all if there are fewer. */
#include "metaserver/membership/next_map.h"

static bool may_vote(const Pb__Metaserver *server)
{
    return !server->leaving && server->vote_wish != PB__VOTE_WISH__VOTE_NEVER;
}

/* Those that are down count too, so that failures alone never shrink the set. */
static size_t seats_of(const Pb__Map *map)
{
    size_t count = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        count += may_vote(map->metaservers[i]);
    return count >= VOTERS_MAX ? VOTERS_MAX : MIN(count, 3);
}

/* Higher is better, and 0 rules it out. A voter keeps its seat through a short absence. */
static unsigned merit_of(const Pb__Metaserver *server, Pb__Metaserver *const *chosen, size_t count)
{
    size_t in_its_rack = 0;
    for (size_t i = 0; i < count; i++) {
        if (chosen[i] == server)
            return 0;
        in_its_rack += *server->rack && strcmp(chosen[i]->rack, server->rack) == 0;
    }
    if (!may_vote(server) || (!server->voter && !server->up))
        return 0;

    unsigned merit = !server->out;
    merit = merit * 2 + (server->vote_wish == PB__VOTE_WISH__VOTE_PREFERRED);
    merit = merit * 2 + server->witness;
    merit = merit * VOTERS_MAX + (VOTERS_MAX - 1 - in_its_rack);
    merit = merit * 2 + server->voter;
    return merit * 2 + server->up + 1;
}

static size_t choose(const Pb__Map *map, Pb__Metaserver **chosen)
{
    size_t count = 0;
    for (size_t seats = seats_of(map); count < seats; count++) {
        unsigned best = 0;
        for (size_t i = 0; i < map->n_metaservers; i++) {
            unsigned merit = merit_of(map->metaservers[i], chosen, count);
            if (merit > best) {
                best = merit;
                chosen[count] = map->metaservers[i];
            }
        }
        if (!best)
            break;
    }
    return count;
}

void next_map_choose_voters(Pb__Map *next_map)
{
    Pb__Metaserver *chosen[VOTERS_MAX];
    size_t count = choose(next_map, chosen), up = 0, staying = 0, present = 0;
    for (size_t i = 0; i < count; i++) {
        up += chosen[i]->up;
        staying += chosen[i]->voter;
    }
    for (size_t i = 0; i < next_map->n_metaservers; i++)
        present += next_map->metaservers[i]->voter;
    if (2 * up <= count || (staying == count && present == count))
        return;

    for (size_t i = 0; i < next_map->n_metaservers; i++)
        next_map->metaservers[i]->voter = false;
    for (size_t i = 0; i < count; i++)
        chosen[i]->voter = true;
    next_map->generation++;
}
