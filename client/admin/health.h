/* health.h: the one verdict on the whole cluster, for status, fsck, the metrics and the web page.
 */
#pragma once
#include "client/admin/survey.h"
#include "format/chunk.h"
#include "format/content.h"
#include "format/replication.h"

/* What the map gives one metaserver. */
struct share {
    uint32_t primaries, copies;
    uint32_t moving; /* partitions that it is still to take, lead or give up */
};

/* Slices of file data, over all the partitions. */
struct data_totals {
    uint64_t short_slices;
    uint64_t lost_slices, away_slices, cramped_slices; /* among those; see DataHealth */
    uint64_t draining_slices, stuck_slices;
    bool complete; /* every primary has counted what the chunkservers now hold */
};

struct health {
    struct survey survey;
    const struct map *map; /* the survey's; NULL if nobody gave one */
    GArray *inquiries;     /* the further questions, to the servers that are there */
    struct share *shares;  /* in the order of the map's metaservers */
    uint32_t short_partitions, moving_partitions;
    const Pb__CellStatus *cells; /* or NULL */
    struct data_totals data;

    /* Sentences. The cluster is whole if there are no problems. */
    GPtrArray *problems, *notes;
    GPtrArray *asides; /* those of the problems that put nothing stored in doubt; not owned */
    unsigned passing;  /* those of the problems that any planned handover shows for a moment */
    unsigned lasting;  /* those that stay until a person acts, while the cluster serves */
};

/* Asks every server, and again while all that is wrong may be a handover. Returns 0 or a wait's
 * error. Clear the health whatever the result. */
int health_check(const struct admin *admin, struct health *health);

/* The same, until the cluster is whole or the deadline has passed. `waiting`, unless NULL, sees
 * each look that is not good enough, and says whether to go on. */
typedef bool health_waiting(void *context, const struct health *health);
int health_await(const struct admin *admin, uint64_t deadline_ns, health_waiting *waiting,
                 void *context, struct health *health);

/* "All is well". For a health whose check returned 0. */
static inline bool health_is_whole(const struct health *health)
{
    return !health->problems->len;
}

void health_clear(struct health *health);

/* The body of that server's reply to one of the further questions, or NULL. */
const void *health_reply(const struct health *health, const char *address,
                         const struct rpc_method *method);
const Pb__ChunkserverStatus *health_chunkserver(const struct health *health, uint64_t id);
const struct share *health_share(const struct health *health, uint64_t id);

/* By the map, and it answered too. */
bool metaserver_is_up(const struct health *health, const Pb__Metaserver *server);
bool chunkserver_is_up(const struct health *health, const Pb__Chunkserver *server);

/* "up", "down", "out", ... */
const char *metaserver_state(const struct health *health, const Pb__Metaserver *server);
const char *chunkserver_state(const struct health *health, const Pb__Chunkserver *server);
const char *chunkserver_mode(Pb__ChunkserverMode mode);
