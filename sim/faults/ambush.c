/* Faults that lie in wait. Most steps of a protocol are over within a millisecond, so a fault at a
 * random time hardly ever finds one half done. These strike just after its message is sent, and at
 * the sender or the receiver. */
#include "format/chunk.h"
#include "format/content.h"
#include "format/membership.h"
#include "format/namespace.h"
#include "format/replication.h"
#include "format/session.h"
#include "sim/faults/kind.h"

static const struct rpc_method *const methods[MOMENTS] = {
    [MOMENT_REPAIR] = &method_chunk_copy,    [MOMENT_DELETION] = &method_chunk_delete,
    [MOMENT_SETTLING] = &method_chunk_state, [MOMENT_WRITE] = &method_chunk_write,
    [MOMENT_COMMIT] = &method_commit,        [MOMENT_PREPARE] = &method_prepare,
    [MOMENT_FINISH] = &method_finish,        [MOMENT_RECALL] = &method_recall,
    [MOMENT_REFILL] = &method_copy_step,     [MOMENT_NEW_MAP] = &method_propose,
    [MOMENT_RECOVERY] = &method_intents,
};

void ambushes_init(struct faults *faults)
{
    for (size_t i = 0; i < MOMENTS; i++)
        faults->ambushes[i] = (struct ambush){faults, methods[i]->name, head_start_of(methods[i])};
}

void ambush_lay(struct faults *faults, enum moment moment)
{
    faults->ambushes[moment].laid = true;
}

void ambushes_lift(struct faults *faults)
{
    for (size_t i = 0; i < MOMENTS; i++)
        faults->ambushes[i].laid = faults->ambushes[i].sprung = false;
}

static void strike(void *context)
{
    struct ambush *ambush = context;
    struct faults *faults = ambush->faults;
    if (!ambush->sprung)
        return;
    ambush->sprung = false;
    run_note(faults->run, LINE_EVENT, "fault", "aims at %s, during a %s",
             ambush->parties[0]->node.name, ambush->name);
    memcpy(faults->targets, ambush->parties, sizeof faults->targets);
    faults_begin_one(faults);
    memset(faults->targets, 0, sizeof faults->targets);
}

static void spring(struct ambush *ambush, struct machine *from, struct machine *to)
{
    struct faults *faults = ambush->faults;
    bool sender_first = rng_chance(&faults->rng, 0.5);
    ambush->parties[!sender_first] = sim_find(faults->sim, machine_name(from));
    ambush->parties[sender_first] = sim_find(faults->sim, machine_name(to));
    ambush->laid = false;
    ambush->sprung = true;
    uint64_t within_ns = MICROSECONDS(RNG_PICK(&faults->rng, 1, 300, 1000, 5000));
    world_after(faults->sim->world, rng_below(&faults->rng, within_ns), strike, ambush);
}

void faults_see_message(struct faults *faults, struct machine *from, struct machine *to,
                        GBytes *head)
{
    for (size_t i = 0; i < MOMENTS; i++) {
        struct ambush *ambush = &faults->ambushes[i];
        if (!head_starts_with(head, &ambush->start))
            continue;
        ambush->seen++;
        if (ambush->laid && rng_chance(&faults->rng, 0.5))
            spring(ambush, from, to);
        return;
    }
}
