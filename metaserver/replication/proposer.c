/*
 * Takes the primaries' plans to the voters, many in one command. A plan whose fate is unknown may
 * still take effect, so it is never withdrawn: it is sent again until its epoch is over, which the
 * voters bring about whether they accept it or not.
 */
#include "metaserver/replication/state.h"

#define GATHER_NS MILLISECONDS(10)
#define CHANGES_MAX 4096 /* in one command */

void proposer_submit(struct partition *partition, const struct plan *plan)
{
    struct replication *replication = partition->replication;
    g_assert(partition->leading && !partition->planned && plan->copies.count);
    partition->planned = true;
    partition->plan = *plan;
    partition->plan.map_version = replication->map->pb->version;
    slot_enter(&replication->proposals, &partition->in_proposals, partition);
    waitq_wake_all(&replication->proposer);
}

static int propose(struct replication *replication)
{
    size_t count = MIN(replication->proposals.length, CHANGES_MAX);
    g_autofree struct copy_set *sets = g_new(struct copy_set, count);
    g_autofree Pb__PartitionChange *changes = g_new(Pb__PartitionChange, count);
    g_autofree Pb__PartitionChange **pointers = g_new(Pb__PartitionChange *, count);
    Pb__SetCopies set_copies = PB__SET_COPIES__INIT;
    set_copies.map_version = UINT64_MAX;
    set_copies.changes = pointers;
    set_copies.n_changes = count;

    const GList *link = replication->proposals.head;
    for (size_t i = 0; i < count; i++, link = link->next) {
        const struct partition *partition = link->data;
        sets[i] = partition->plan.copies;
        Pb__PartitionChange *change = pointers[i] = &changes[i];
        pb__partition_change__init(change);
        change->partition = partition->index;
        change->epoch = partition->epoch;
        change->copies = sets[i].ids;
        change->n_copies = sets[i].count;
        change->handed_over = partition->plan.handed_over;
        change->confirm = partition->plan.confirm;
        set_copies.map_version = MIN(set_copies.map_version, partition->plan.map_version);
    }

    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_COPIES;
    command.set_copies = &set_copies;
    return membership_propose(replication->membership, &command,
                              env_after(replication->env, patience_ns(replication)));
}

void proposer_run(void *argument)
{
    struct replication *replication = argument;
    struct env *env = replication->env;
    while (!env_stopping(env)) {
        if (!replication->proposals.head)
            waitq_wait(env, &replication->proposer, NEVER);
        else if (fiber_sleep(env, GATHER_NS) == 0 && replication->proposals.head &&
                 propose(replication) != 0)
            fiber_sleep(env, tick_ns(replication));
    }
}
