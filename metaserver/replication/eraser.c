/* Erases copies that this server no longer needs to hold: late, and never when in doubt. */
#include <errno.h>

#include "metaserver/replication/state.h"

#define WELL_PATIENCES 4 /* for how long the partition must have been well without this copy */
#define PAUSE_NS MILLISECONDS(2)

bool partition_is_extra(const struct partition *partition)
{
    const struct copy *copy = partition->copy;
    uint64_t id = partition->replication->id;
    if ((!copy->partial && !copy->position) || copy_set_has(&partition->copies, id))
        return false;
    struct copy_set wanted = partition_wanted(partition);
    return !copy_set_has(&wanted, id);
}

/* A primary that has spoken to this copy may be about to add it, until its epoch is over. */
static bool may_erase(const struct partition *partition)
{
    const struct replication *replication = partition->replication;
    const struct map *map = replication->map;
    if (!map || replication->stopping || !partition_is_extra(partition) || partition->primary ||
        partition->rebooted || !partition_has_copies(partition))
        return false;
    struct copy_set wanted = partition_wanted(partition);
    for (size_t i = 0; i < wanted.count; i++)
        if (!copy_set_has(&partition->copies, wanted.ids[i]) ||
            !map_metaserver(map, wanted.ids[i])->up)
            return false;
    return wanted.count > 0;
}

static void erase(struct partition *partition)
{
    struct replication *replication = partition->replication;
    struct store *store = replication->store;
    uint64_t epoch = partition->epoch;
    int error = -EAGAIN;
    while (error == -EAGAIN && fiber_sleep(replication->env, PAUSE_NS) == 0 &&
           partition->epoch == epoch && may_erase(partition) && !store_congested(store)) {
        error = store_erase_some(store, partition->copy);
        if (!error)
            store_mark(store, partition->copy, PB__RECORD_KIND__RECORD_WHOLE, 0, 0);
        store_flush(store);
    }
}

static uint64_t erase_delay_ns(const struct replication *replication)
{
    return WELL_PATIENCES * patience_ns(replication);
}

void eraser_follow_map(struct replication *replication)
{
    if (replication->erase_ns != NEVER)
        return;
    replication->erase_ns = env_after(replication->env, erase_delay_ns(replication));
    waitq_wake_all(&replication->eraser);
}

void eraser_run(void *argument)
{
    struct replication *replication = argument;
    struct env *env = replication->env;
    while (!env_stopping(env)) {
        if (waitq_wait(env, &replication->eraser, replication->erase_ns) != -ETIMEDOUT)
            continue;
        replication->erase_ns = NEVER;
        for (uint32_t i = 0; i < replication->partition_count; i++) {
            struct partition *partition = &replication->partitions[i];
            if (may_erase(partition) &&
                env_now(env) - partition->epoch_began_ns >= erase_delay_ns(replication))
                erase(partition);
            if (may_erase(partition))
                eraser_follow_map(replication);
        }
    }
}
