/* run.h: the state of one seed's run, which its workload and its faults share, and its timeline. */
#pragma once
#include "sim/cluster/verbs.h"

/* What a line of the timeline is about. */
enum line_kind { LINE_EVENT = 1, LINE_CALL, LINE_LOG, LINE_VERDICT };

typedef void timeline_writer(void *context, enum line_kind kind, const char *line);

struct run_options {
    uint64_t seed;
    uint64_t faults, activities; /* a bit for each that the seed may pick, in the order listed */
    bool debug;                  /* the logs have debug lines too */
    timeline_writer *write;      /* or NULL */
    void *write_context;
    bool verdict_only;
};

#define BRIEF_REBOOT_WAIT_NS SECONDS(3) /* shorter than a fault; the other choice outlasts them */

struct run {
    const struct run_options *options;
    struct rng rng;
    struct sim *sim;
    struct faults *faults;
    struct workload *workload;
    struct replicas *replicas;
    struct sim_node *auditor;              /* a client that no fault touches */
    void (*on_roll_back)(struct run *run); /* tells the workload */

    uint64_t ticks;
    uint64_t raises; /* of the setting `copies` from 1 */
    uint64_t calls, fsyncs, takeovers, faults_begun;
    bool has_strays; /* maybe: slices whose records a power cut took */
    uint32_t fewest_copies,
        most_copies; /* that data may be given; with 1, no chunkserver loses any */
    char *failure;   /* the first broken promise */

    /* What the faults have done in this round. */
    bool space_ran_out;         /* so a call may say ENOSPC */
    bool space_ran_out_earlier; /* in a round before this one */
    struct sim_node *losers[2]; /* the chunkservers that may have lost data */
    bool bits_rotted;           /* on the first */
    bool may_roll_back;         /* every copy of some unsynced change may have lost power */
    bool rolled_back; /* and has; so no more work begins, and only what was synced must be there */
};

/* The next moment, for telling which of two things came first. */
static inline uint64_t run_tick(struct run *run)
{
    return ++run->ticks;
}

void run_note(struct run *run, enum line_kind kind, const char *who, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* Runs the world until one of its counts has changed, or the time is up. Says whether it has. */
bool run_await_growth(struct run *run, const uint64_t *number, uint64_t timeout_ns);

/* Notes that what was not synced may be gone from now on. */
void run_roll_back(struct run *run);

/* Records a broken promise, after which the run winds up. */
void run_fail(struct run *run, const char *format, ...) G_GNUC_PRINTF(2, 3);
