/* kind.h: one kind of fault. */
#pragma once
#include "sim/faults/faults.h"

#define LATE_MAX_NS SECONDS(2) /* the longest that the network holds a message */

struct faults {
    struct run *run;
    struct sim *sim;
    struct rng rng;
    GPtrArray *kinds;   /* those that this run has */
    GPtrArray *history; /* of struct fault */
    double rate;
    bool cuts_power;

    /* A metaserver that has lost data. The others are spared until the map has dealt with that. */
    uint64_t wounded_id;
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
    struct sim_node *node; /* which no other fault takes meanwhile, or NULL */
    uint64_t variant;
};

struct fault_kind {
    const char *name, *summary;
    bool (*begin)(struct fault *fault); /* false, with nothing done, if it cannot be now */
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
    fault_chunk_reboot, fault_chunk_loss, fault_chunk_rot, fault_chunk_disk;
/* members.c */
extern const struct fault_kind fault_join, fault_remove, fault_votes, fault_chunk_join,
    fault_chunk_drain;

/* Sets fault->node to a running one that no fault has taken. Says whether there is one. */
bool fault_take(struct fault *fault, const GPtrArray *nodes);
bool fault_is_taken(const struct faults *faults, const struct sim_node *node);
bool fault_is_active(const struct faults *faults, const struct fault_kind *kind);

/* Is the cluster whole, with nothing troubling a metaserver? */
bool faults_calm(const struct faults *faults);

/* Notes it on the timeline, under the name of the fault's node if it has one. */
void fault_tell(const struct fault *fault, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* An `end` that starts the fault's node again. */
void fault_restart(struct fault *fault);
