/* The verdict on the metaservers and their partitions. */
#include "client/admin/findings.h"
#include "ring/ring.h"

static struct share *share_of(const struct map *map, struct share *shares, uint64_t id)
{
    for (size_t i = 0; i < map->pb->n_metaservers; i++)
        if (map->pb->metaservers[i]->id == id)
            return &shares[i];
    return NULL;
}

const struct share *health_share(const struct health *health, uint64_t id)
{
    return share_of(health->map, health->shares, id);
}

/* ---- Partitions ---- */

/* Counts the partition as moving for each of `ids` that `others` lacks, or has in another role. */
static bool count_moves(const struct map *map, struct share *shares, const uint64_t *ids,
                        size_t count, const uint64_t *others, size_t other_count)
{
    bool moving = false;
    for (size_t i = 0; i < count; i++) {
        size_t found = 0;
        while (found < other_count && others[found] != ids[i])
            found++;
        if (found == other_count || (i == 0 && found != 0)) {
            share_of(map, shares, ids[i])->moving++;
            moving = true;
        }
    }
    return moving;
}

/* Returns the partitions that are not where they belong. */
static uint32_t shares_count(const struct map *map, struct share *shares)
{
    struct ring *ring = NULL;
    ring_update(&ring, map->pb);
    uint32_t moving = 0;
    for (uint32_t i = 0; i < map->pb->n_partitions; i++) {
        const Pb__Partition *partition = map->pb->partitions[i];
        for (size_t copy = 0; copy < partition->n_copies; copy++) {
            struct share *share = share_of(map, shares, partition->copies[copy]);
            share->copies++;
            share->primaries += copy == 0;
        }
        const uint64_t *wanted;
        size_t count = ring_wanted(ring, i, &wanted);
        bool gives =
            count_moves(map, shares, partition->copies, partition->n_copies, wanted, count);
        bool takes =
            count_moves(map, shares, wanted, count, partition->copies, partition->n_copies);
        moving += gives || takes;
    }
    ring_destroy(ring);
    return moving;
}

static void check_partitions(struct health *health)
{
    const Pb__Map *map = health->map->pb;
    uint32_t holders = 0, unavailable = 0;
    for (size_t i = 0; i < map->n_metaservers; i++)
        holders += !map->metaservers[i]->witness && !map->metaservers[i]->leaving;
    uint32_t copies = MIN(map->meta_copies, MAX(holders, 2));
    for (size_t i = 0; i < map->n_partitions; i++) {
        uint32_t up = 0;
        for (size_t copy = 0; copy < map->partitions[i]->n_copies; copy++)
            up += map_metaserver(health->map, map->partitions[i]->copies[copy])->up;
        health->short_partitions += up < copies;
        unavailable += !up;
    }

    if (unavailable)
        health_problem(health,
                       "%u partitions have no copy on a server that is up, so calls on "
                       "them wait; start the metaservers that are down",
                       unavailable);
    if (health->short_partitions > unavailable)
        health_problem(health, "%u of %zu partitions have fewer than %u copies%s",
                       health->short_partitions - unavailable, map->n_partitions, copies,
                       holders < copies
                           ? ", and changes wait; add a metaserver"
                           : "; they catch up by themselves once enough metaservers are up");
    if (health->moving_partitions && !health->short_partitions)
        health_note(health, "%u partitions are moving", health->moving_partitions);
    if (copies == 1)
        health_note(health, "names and attributes have one copy only");
    else if (holders < map->meta_copies)
        health_note(health, "there are only %u metaservers for %u copies", holders,
                    map->meta_copies);
}

/* ---- Metaservers ---- */

static void report_absent(struct health *health, const Pb__Metaserver *server)
{
    const struct inquiry *inquiry =
        inquiries_find(health->survey.inquiries, server->address, &method_describe_member);
    const Pb__Description *description = inquiry->reply.body;
    const char *why = *server->trouble ? server->trouble
                      : description    ? description->why
                                       : inquiry->why_not;
    if (description && description->self && description->self->id != server->id)
        health_problem(health,
                       "%s at %s is down: a server with another id answers there, as after its "
                       "data folder was emptied; that takes its place if most voters still have "
                       "their data",
                       server->name, server->address);
    else
        health_problem(health, "%s at %s is %s%s%s; %s, or `rfs node remove %s`", server->name,
                       server->address, server->up ? "not answering" : "down", *why ? ": " : "",
                       why, advice_on_silence(inquiry), server->name);
    if (!server->up)
        health_set_aside(health);
}

static void check_majority(struct health *health)
{
    size_t voters = survey_count_voters(&health->survey, false);
    size_t answering = survey_count_voters(&health->survey, true);
    if (2 * answering > voters) {
        if (!survey_leader(&health->survey))
            health_passing(health, "the voters have no leader at the moment; if that lasts, "
                                   "check the network between them");
        if (voters < 3)
            health_note(health, "with fewer than three voters, losing one stops all failover");
        return;
    }
    g_autoptr(GString) missing = g_string_new("");
    for (size_t i = 0; i < health->map->pb->n_metaservers; i++) {
        const Pb__Metaserver *server = health->map->pb->metaservers[i];
        if (server->voter && !survey_member(&health->survey, server->id))
            g_string_append_printf(missing, "%s%s", missing->len ? ", " : "", server->name);
    }
    health_problem(
        health,
        "no majority: %zu of %zu voters answer, and %zu are needed, so calls wait. Missing: %s. "
        "Start them with their data; if that is gone for good, see `rfs rebuild --help`",
        answering, voters, voters / 2 + 1, missing->str);
}

static void check_store(struct health *health, const Pb__Metaserver *server,
                        const Pb__ReplicationStatus *status)
{
    if (status->stranded)
        health_problem(health,
                       "%s has a damaged store, and no other copy can refill %u of its partitions; "
                       "start the metaservers that are away. Failing that, restore a backup, or "
                       "make a file `accept-loss` in its data folder",
                       server->name, status->stranded);
    else if (status->damaged)
        health_passing(health,
                       "%s has a damaged store; %u partitions are being refilled from their other "
                       "copies. If that happens again, replace its disk",
                       server->name, status->damaged);
    else if (status->unscrubbed)
        health_passing(health,
                       "%s is still checking its store; `rfs status --wait 60` waits for that",
                       server->name);
    else if (status->flaws)
        health_note(health,
                    "%s has mended damage in its store; if that happens again, replace its disk",
                    server->name);
}

static void check_serving(struct health *health, const Pb__Metaserver *server, uint32_t primaries)
{
    const struct inquiry *inquiry =
        inquiries_find(health->inquiries, server->address, &method_replication_status);
    const Pb__ReplicationStatus *status = inquiry ? inquiry->reply.body : NULL;
    if (inquiry && !status)
        health_problem(health, "%s gave no figures: %s; see its log", server->name,
                       inquiry->why_not);
    if (!status)
        return;
    if (status->serving < MAX(status->primaries, primaries))
        health_passing(
            health, "%s takes changes in only %u of its %u partitions; if that lasts, see its log",
            server->name, status->serving, MAX(status->primaries, primaries));
    check_store(health, server, status);
    if (status->short_of_space) {
        health_lasting(health, "%s is short of disk space, and only deletes; make room on its disk",
                       server->name);
        health_set_aside(health);
    }
}

static void check_metaserver(struct health *health, const Pb__Metaserver *server,
                             const struct share *share)
{
    const Pb__Description *member = survey_member(&health->survey, server->id);
    if (!member)
        report_absent(health, server);
    else if (*member->self->trouble)
        health_problem(health,
                       "%s has disk trouble: %s; mend or replace the disk, then restart the server",
                       server->name, member->self->trouble);
    else if (member->self->incarnation != server->incarnation)
        health_problem(health, "%s has started, but takes no part yet%s%s", server->name,
                       *member->why ? ": " : "", member->why);
    else if (!server->up)
        health_problem(
            health, "%s runs, but the leader does not hear from it; check the network between them",
            server->name);
    else
        check_serving(health, server, share->primaries);
}

void judge_metaservers(struct health *health)
{
    const Pb__Map *map = health->map->pb;
    health->shares = g_new0(struct share, map->n_metaservers);
    health->moving_partitions = shares_count(health->map, health->shares);
    check_majority(health);
    for (size_t i = 0; i < map->n_metaservers; i++)
        check_metaserver(health, map->metaservers[i], &health->shares[i]);
    check_partitions(health);
}

void judge_outsiders(struct health *health)
{
    for (guint i = 0; i < health->survey.inquiries->len; i++) {
        const struct inquiry *inquiry = &g_array_index(health->survey.inquiries, struct inquiry, i);
        const Pb__Description *outsider = inquiry->reply.body;
        if (!health->map && !outsider)
            health_problem(
                health,
                "the metaserver at %s does not answer: %s; start it, or check its address and "
                "the keys",
                inquiry->address, inquiry->why_not);
        if (!outsider || !outsider->self ||
            (health->map && map_metaserver(health->map, outsider->self->id)))
            continue;
        bool retired = outsider->standing == PB__STANDING__STANDING_RETIRED;
        health_line(retired ? health->notes : health->problems,
                    "%s at %s runs, but is no member%s%s", outsider->self->name, inquiry->address,
                    *outsider->why ? ": " : " yet", outsider->why);
        if (!retired) {
            health->passing++; /* it may be yet to hear of its removal */
            health_set_aside(health);
        }
    }
}
