/*
 * run.h: one seed. It draws a cluster, plays a few rounds of work and faults on it, and checks the
 * promises during and after each.
 */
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
};

/* Returns whether every promise held. The last line is the verdict. */
bool run_seed(const struct run_options *options);

/* ---- For the faults and the workload ---- */

struct run {
    const struct run_options *options;
    struct rng rng;
    struct sim *sim;
    struct faults *faults;
    struct workload *workload;
    struct sim_node *auditor; /* a client that no fault touches */

    uint64_t ticks;
    uint64_t calls, faults_begun;
    char *failure; /* the first broken promise */

    /* What the faults have done in this round. */
    bool space_ran_out;     /* so a call may say ENOSPC */
    struct sim_node *loser; /* the one chunkserver that may have lost data */
    bool bits_rotted;       /* there */
};

/* The next moment, for telling which of two things came first. */
static inline uint64_t run_tick(struct run *run)
{
    return ++run->ticks;
}

void run_note(struct run *run, enum line_kind kind, const char *who, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* Records a broken promise, after which the run winds up. */
void run_fail(struct run *run, const char *format, ...) G_GNUC_PRINTF(2, 3);
