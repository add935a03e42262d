/*
 * The verdict on chunkservers and file data. The proof has two halves. Each chunkserver looks over
 * its disks, and names its run and those disks. Then each primary gives its counts, which rest on a
 * survey of just the runs and disks that the map shows. Where the halves differ, nothing is known.
 */
#include <inttypes.h>

#include "client/admin/findings.h"

#define NEARLY_FULL_PERCENT 95

/* ---- Chunkservers ---- */

static const struct inquiry *description_of(const struct health *health,
                                            const Pb__Chunkserver *server)
{
    return inquiries_find(health->inquiries, server->address, &method_describe_member);
}

static bool answers_as_itself(const struct health *health, const Pb__Chunkserver *server)
{
    const Pb__Description *description = description_of(health, server)->reply.body;
    return description && description->self && description->self->id == server->id;
}

bool chunkserver_is_up(const struct health *health, const Pb__Chunkserver *server)
{
    return server->up && answers_as_itself(health, server);
}

const char *chunkserver_state(const struct health *health, const Pb__Chunkserver *server)
{
    if (!server->up)
        return server->out ? "out" : "down";
    return answers_as_itself(health, server) ? "up" : "silent";
}

static void report_absent(struct health *health, const Pb__Chunkserver *server)
{
    const struct inquiry *inquiry = description_of(health, server);
    const char *name = server->name, *state = server->up ? "not answering" : "down";
    const char *why =
        *server->trouble || !server->up || !inquiry->why_not ? server->trouble : inquiry->why_not;
    if (answers_as_itself(health, server))
        health_problem(health,
                       "%s at %s runs, but counts as down; if that lasts, check its network to "
                       "the metaservers, and see its log",
                       name, server->address);
    else if (inquiry->reply.body)
        health_problem(health,
                       "%s at %s is down: a server with another id answers there, as after its "
                       "data folder was emptied; its copies will be made again",
                       name, server->address);
    else if (server->mode == PB__CHUNKSERVER_MODE__MAINTENANCE)
        health_problem(health,
                       "%s at %s is %s for maintenance, so its copies are not made again; start "
                       "it, and end that with `rfs node mode %s read-write`",
                       name, server->address, state, name);
    else
        health_problem(health, "%s at %s is %s%s%s; %s, or `rfs node remove %s`", name,
                       server->address, state, *why ? ": " : "", why, advice_on_silence(inquiry),
                       name);
}

/* Returns whether it holds what the primaries take it to hold. */
static bool check_confirmation(struct health *health, const Pb__Chunkserver *server)
{
    const struct inquiry *inquiry =
        inquiries_find(health->inquiries, server->address, &method_chunk_confirm);
    const Pb__ChunkConfirmation *said = inquiry->reply.body;
    if (inquiry->result == -ERR_UNKNOWN_METHOD) {
        health_note(health, "%s cannot look over its disks until it is upgraded", server->name);
        return true;
    }
    if (said && said->scrub_is_late)
        health_note(health,
                    "%s cannot read all its copies once in `scrub_period`, so rot may go unseen; "
                    "raise `scrub_rate` with `rfs tune`",
                    server->name);
    if (!said || !said->confirmed)
        health_passing(health,
                       "%s has not confirmed its copies yet; if that lasts, a disk of it is slow "
                       "or hangs",
                       server->name);
    else if (said->server != server->id || said->started_ns != server->started_ns ||
             said->disks != disks_digest(server->disks, server->n_disks))
        health_passing(health,
                       "%s has restarted or lost copies, and what it holds is not known yet; `rfs "
                       "status --wait 60` waits for that",
                       server->name);
    else
        return true;
    return false;
}

/* Returns false if its copies are counted, and should not be. */
static bool check_chunkserver(struct health *health, const Pb__Chunkserver *server)
{
    if (!chunkserver_is_up(health, server)) {
        report_absent(health, server);
        if (!server->up) /* The counts of slices tell what it is missed for. */
            health_set_aside(health);
        return !server->up;
    }
    if (server->mode == PB__CHUNKSERVER_MODE__MAINTENANCE)
        health_note(health,
                    "%s is in maintenance, and takes no new data until `rfs node mode %s "
                    "read-write`",
                    server->name, server->name);
    if (*server->trouble) {
        health_problem(health,
                       "%s has disk trouble: %s; mend or replace the disk, then restart the server",
                       server->name, server->trouble);
        health_set_aside(health);
    } else if (!health_chunkserver(health, server->id)) {
        health_passing(health, "%s has not reported to its cell yet; if that lasts, see its log",
                       server->name);
        health_set_aside(health);
    }
    return check_confirmation(health, server);
}

/* ---- Room ---- */

static uint32_t count_writable(const Pb__Map *map)
{
    uint32_t count = 0;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        count += map->chunkservers[i]->mode == PB__CHUNKSERVER_MODE__READ_WRITE;
    return count;
}

/* For a cluster whose chunkservers are all in order. Returns whether it is full. */
static bool check_room(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    const Pb__CellSpace *space = health->cells ? health->cells->space : NULL;
    uint32_t writable = count_writable(map);
    if (!map->n_chunkservers) {
        health_note(health, "there is no chunkserver, so only inline files can be stored");
    } else if (writable < MIN(2, admin->config->copies)) {
        health_note(health,
                    "only %u chunkservers take new data, so writes wait; add one, or see `rfs "
                    "node mode`",
                    writable);
    } else if (space && (!space->free_bytes || health->cells->full)) {
        health_lasting(health, "there is no room left for file data with all its copies; delete "
                               "files, or add a chunkserver");
        health_set_aside(health);
        return true;
    } else if (space &&
               space->free_bytes < space->total_bytes / 100 * (100 - NEARLY_FULL_PERCENT)) {
        health_note(health,
                    "the room for file data is over %d%% used; delete files, or add a chunkserver",
                    NEARLY_FULL_PERCENT);
    }
    return false;
}

/* ---- Slices ---- */

static void check_setting(const struct admin *admin, struct health *health,
                          const Pb__Metaserver *server, uint32_t copies)
{
    /* A file that lists no servers is only a way to reach them. */
    if (copies && copies != admin->config->copies && admin->daemons && admin->daemons->len)
        health_lasting(health,
                       "%s runs with `copies = %u`, but the configuration says %u; restart it with "
                       "this configuration",
                       server->name, copies, admin->config->copies);
}

static struct data_totals add_up_data(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    struct data_totals totals = {.complete = true};
    for (size_t i = 0; i < map->n_metaservers; i++) {
        const Pb__Metaserver *server = map->metaservers[i];
        const Pb__DataHealth *data = health_reply(health, server->address, &method_data_health);
        if (!health->shares[i].primaries)
            continue;
        if (!data || server->replaced) {
            totals.complete = false;
            continue;
        }
        check_setting(admin, health, server, data->copies);
        totals.complete &= !data->surveying && data->map_version == map->version &&
                           (!data->copies || data->partitions >= health->shares[i].primaries);
        totals.short_slices += data->short_slices;
        totals.lost_slices += data->lost_slices;
        totals.away_slices += data->away_slices;
        totals.cramped_slices += data->cramped_slices;
        totals.draining_slices += data->draining_slices;
        totals.stuck_slices += data->stuck_slices;
    }
    return totals;
}

static void check_slices(struct health *health, bool all_there, bool full)
{
    const Pb__Map *map = health->map->pb;
    struct data_totals data = health->data;
    if (data.lost_slices)
        health_lasting(health, "%" PRIu64 " slices of file data %s; `rfs fsck` names the files",
                       data.lost_slices,
                       all_there ? "are lost: they have no copy that is whole"
                                 : "have no copy on the servers and disks that work");
    if (data.cramped_slices && all_there)
        health_lasting(health,
                       "%" PRIu64 " slices of file data are short of copies, since they want more "
                       "than the %zu chunkservers can hold; add chunkservers, or ask for fewer "
                       "with `rfs copies`. `rfs fsck` names the files",
                       data.cramped_slices, map->n_chunkservers);

    uint64_t explained = data.lost_slices + data.cramped_slices + data.away_slices;
    if (data.short_slices > explained) {
        health->lasting += full;
        health_problem(health, "%" PRIu64 " slices of file data are short of copies; %s",
                       data.short_slices - explained,
                       count_writable(map) < map->n_chunkservers
                           ? "they are repaired only onto chunkservers that are read-write: see "
                             "`rfs node mode`"
                           : "they are repaired as far as there are chunkservers with room");
    }
    if (data.draining_slices)
        health_note(health, "%" PRIu64 " slices are still on chunkservers that are draining%s",
                    data.draining_slices,
                    data.stuck_slices ? "; some cannot move, since they are damaged in every copy"
                                      : "");
}

void judge_file_data(const struct admin *admin, struct health *health)
{
    const Pb__Map *map = health->map->pb;
    guint before = health->problems->len;
    bool confirmed = true;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        confirmed &= check_chunkserver(health, map->chunkservers[i]);
    bool all_there = health->problems->len == before;

    health->data = add_up_data(admin, health);
    health->data.complete &= confirmed;
    check_slices(health, all_there, all_there && check_room(admin, health));
    if ((!health->data.complete || health->data.away_slices) &&
        health->problems->len == health->lasting)
        health_passing(health, "the copies of file data are still being counted; `rfs status "
                               "--wait 60` waits for that");
    if (admin->config->copies == 1)
        health_note(health, "file data has one copy only, unless a file asks for more");
}
