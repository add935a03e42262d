/* kind.h: one kind of fault. */
#pragma once
#include "sim/check/heads.h"
#include "sim/faults/faults.h"

#define LATE_MAX_NS SECONDS(2) /* the longest that the network holds a message */

/* Steps of the protocols, each known by a message. */
enum moment {
    MOMENT_REPAIR,
    MOMENT_DELETION,
    MOMENT_SETTLING,
    MOMENT_WRITE,
    MOMENT_COMMIT,
    MOMENT_PREPARE,
    MOMENT_FINISH,
    MOMENT_RECALL,
    MOMENT_REFILL,
    MOMENT_NEW_MAP,
    MOMENT_RECOVERY,
    MOMENTS
};

struct ambush {
    struct faults *faults;
    const char *name;
    struct head_start start;
    uint64_t seen;
    bool laid, sprung;
    struct sim_node *parties[2];
};

struct faults {
    struct run *run;
    struct sim *sim;
    struct rng rng;
    GPtrArray *kinds;   /* those that this run has, and that strike within a round */
    GPtrArray *endings; /* and those that end one */
    GPtrArray *history; /* of struct fault */
    double rate;
    struct ambush ambushes[MOMENTS];
    struct sim_node *targets[2]; /* whom the fault that is beginning takes, if it can */
    GPtrArray *absent;           /* the servers that are kept off */
    uint32_t renewals[2];        /* of chunkservers, and of metaservers */

    /* A metaserver that has lost data. The others are spared until the map has dealt with that. */
    uint64_t wounded_id;
    bool store_damaged; /* in this round: only the verdict on health tells when that is mended */
    struct sim_node *leaver; /* being removed */
    uint64_t leaver_id;
    uint32_t joins, removals;
    bool drained;
    uint32_t
        doubts; /* signals and deaths in this round, each of which widens the checker's search */
};

struct fault {
    const struct fault_kind *kind;
    struct faults *faults;
    uint64_t duration_ns;
    bool active;
    struct sim_node *node;           /* which no other fault takes meanwhile, or NULL */
    struct sim_node *accomplices[2]; /* more of the same */
    uint64_t variant;
};

struct fault_kind {
    const char *name, *summary;
    bool (*begin)(struct fault *fault); /* false, with nothing done, if it cannot be now; or NULL */
    void (*end)(struct fault *fault);   /* or NULL */
    bool troubles_metaservers;
};

/* process.c */
extern const struct fault_kind fault_crash, fault_stop, fault_freeze, fault_blackout,
    fault_chunk_crash, fault_chunk_freeze, fault_client_death, fault_client_freeze, fault_signal;
/* network.c */
extern const struct fault_kind fault_partition, fault_weather, fault_clocks;
/* storage.c */
extern const struct fault_kind fault_reboot, fault_wipe, fault_corrupt, fault_disk,
    fault_chunk_reboot, fault_chunk_loss, fault_chunk_rot, fault_chunk_disk, fault_brownout,
    fault_full;
/* ending.c: these have no `begin`. */
extern const struct fault_kind fault_power, fault_absence, fault_copies, fault_renewal;
/* members.c */
extern const struct fault_kind fault_join, fault_remove, fault_votes, fault_chunk_join,
    fault_chunk_drain;

/* Sets fault->node to a running one that no fault has taken. Says whether there is one. */
bool fault_take(struct fault *fault, const GPtrArray *nodes);
bool fault_is_taken(const struct faults *faults, const struct sim_node *node);
bool fault_is_active(const struct faults *faults, const struct fault_kind *kind);

bool faults_have(const struct faults *faults, const struct fault_kind *ending);
bool faults_begin_one(struct faults *faults); /* says whether any could */
void faults_end_all(struct faults *faults);

/* Can a whole cluster do without one of its metaservers? */
bool faults_have_spare_metadata(const struct faults *faults);
/* The same, and it is whole, with nothing troubling a metaserver. */
bool faults_may_wound(const struct faults *faults);

/* For a run that has bad weather: even between its spells, messages overtake each other. */
void weather_set_usual(struct faults *faults);

/* ambush.c */
void ambushes_init(struct faults *faults);
void ambush_lay(struct faults *faults, enum moment moment);
void ambushes_lift(struct faults *faults);

/* Notes it on the timeline, under the name of the fault's node if it has one. */
void fault_tell(const struct fault *fault, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* An `end` that starts the fault's node again. */
void fault_restart(struct fault *fault);
