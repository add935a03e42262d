#include "sim/run/replicas.h"

#include <inttypes.h>

#include "format/chunk.h"
#include "metaserver/replication/state.h"
#include "sim/check/heads.h"
#include "sim/check/slices.h"

/* The furthest that any primary of a partition has come. */
struct progress {
    uint64_t replicated, durable;
    uint64_t primary_since;
    uint64_t lone_epoch, lone_position; /* when it was last seen with a single copy */

    /* How far each place's receipts have come, in the last epoch that had any. */
    uint64_t told_epoch, told[COPIES_MAX], told_on_disk[COPIES_MAX];
};

struct replicas {
    struct run *run;
    uint64_t cuts; /* that the map counts */
    struct head_start deletion;
    struct progress partitions[];
};

struct replicas *replicas_create(struct run *run)
{
    struct replicas *replicas =
        g_malloc0(sizeof *replicas + run->sim->config.partitions * sizeof(struct progress));
    replicas->run = run;
    replicas->deletion = head_start_of(&method_chunk_delete);
    return replicas;
}

void replicas_destroy(struct replicas *replicas)
{
    g_free(replicas);
}

void replicas_forget_unsynced(struct replicas *replicas)
{
    for (uint32_t index = 0; index < replicas->run->sim->config.partitions; index++)
        replicas->partitions[index].replicated = 0;
}

static struct replication *replication_on(const struct sim_node *node)
{
    struct replication *replication = node->metaserver ? node->metaserver->replication : NULL;
    return replication && replication->map ? replication : NULL;
}

static const char *name_of(const struct partition *partition)
{
    return partition->replication->runtime->node->name;
}

static void compare(struct run *run, const struct partition *primary, const struct partition *other)
{
    const struct copy *copy = other->copy;
    if (other->term && partition_may_read(other))
        run_fail(run, "partition %u has two primaries: %s and %s", primary->index, name_of(primary),
                 name_of(other));
    /* A primary sends messages while it follows a new map, before all its partitions have. */
    const Pb__Metaserver *entry = map_metaserver(primary->replication->map, other->replication->id);
    if (other->epoch != primary->epoch || !copy_set_has(&primary->copies, other->replication->id) ||
        !entry || entry->incarnation != other->replication->incarnation)
        return;
    if (copy->position < primary->replicated ||
        (!copy->stale_on_disk && copy->synced < primary->durable))
        run_fail(run,
                 "an in-sync copy is behind: %s has partition %u up to %" PRIu64
                 ", synced to %" PRIu64 ", but %s counts on %" PRIu64 " and %" PRIu64,
                 name_of(other), primary->index, copy->position, copy->synced, name_of(primary),
                 primary->replicated, primary->durable);
}

static void check_progress(struct replicas *replicas, const struct partition *primary)
{
    struct run *run = replicas->run;
    struct progress *progress = &replicas->partitions[primary->index];
    uint64_t position = primary->copy->position;
    uint64_t least = MAX(progress->durable, run->rolled_back ? 0 : progress->replicated);
    if (position < least)
        run_fail(run, "%s changes are lost: %s serves partition %u from %" PRIu64 ", not %" PRIu64,
                 position < progress->durable ? "synced" : "acknowledged", name_of(primary),
                 primary->index, position, least);
    run->takeovers += primary->primary_since != progress->primary_since;
    progress->primary_since = primary->primary_since;
    if (primary->copies.count > 1 || primary->replication->map->pb->meta_copies == 1) {
        progress->replicated = MAX(progress->replicated, primary->replicated);
        return;
    }
    if (progress->lone_epoch == primary->epoch && position > progress->lone_position)
        run_fail(run, "%s changes partition %u, which has no other copy", name_of(primary),
                 primary->index);
    progress->lone_epoch = primary->epoch;
    progress->lone_position = position;
}

static void check_partition(struct replicas *replicas, const struct partition *primary)
{
    const GPtrArray *nodes = replicas->run->sim->metaservers;
    check_progress(replicas, primary);
    for (guint i = 0; i < nodes->len; i++) {
        struct replication *other = replication_on(nodes->pdata[i]);
        if (other && other != primary->replication)
            compare(replicas->run, primary, &other->partitions[primary->index]);
    }
}

static void check_primary_has(struct run *run, const struct partition *copy, uint64_t position)
{
    for (guint i = 0; i < run->sim->metaservers->len; i++) {
        const struct replication *other = replication_on(run->sim->metaservers->pdata[i]);
        const struct partition *primary = other ? &other->partitions[copy->index] : NULL;
        if (primary && primary->term && primary->epoch == copy->epoch &&
            MAX(primary->written, primary->copy->synced) < position)
            run_fail(run, "%s sends a receipt for a batch of partition %u that %s has not written",
                     name_of(copy), copy->index, name_of(primary));
    }
}

/* With the last of a set, the batch is acknowledged, whatever the primary has heard. */
static void take_receipt(struct replicas *replicas, const struct partition *sender,
                         const struct receipt *receipt)
{
    if ((receipt->on_disk ? sender->copy->synced : sender->copy->position) < receipt->position)
        run_fail(replicas->run, "%s sends a receipt for a batch of partition %u that it %s",
                 name_of(sender), sender->index, receipt->on_disk ? "has not synced" : "lacks");
    check_primary_has(replicas->run, sender, receipt->position);

    struct progress *progress = &replicas->partitions[sender->index];
    if (sender->epoch < progress->told_epoch)
        return;
    if (sender->epoch > progress->told_epoch) {
        memset(progress->told, 0, sizeof progress->told);
        memset(progress->told_on_disk, 0, sizeof progress->told_on_disk);
        progress->told_epoch = sender->epoch;
    }
    int place = copy_set_find(&sender->copies, sender->replication->id);
    progress->told[place] = MAX(progress->told[place], receipt->position);
    if (receipt->on_disk)
        progress->told_on_disk[place] = MAX(progress->told_on_disk[place], receipt->position);

    uint64_t replicated = UINT64_MAX, durable = progress->told_on_disk[0];
    for (size_t i = 1; i < sender->copies.count; i++) {
        replicated = MIN(replicated, progress->told[i]);
        durable = MIN(durable, progress->told_on_disk[i]);
    }
    progress->replicated = MAX(progress->replicated, replicated);
    progress->durable = MAX(progress->durable, durable);
}

/* Where the faults allow a loss, the map tells whether there was one, before anybody is served. */
static void heed_cuts(struct replicas *replicas, const struct map *map)
{
    uint64_t cuts = map_count_cuts(map);
    if (cuts > replicas->cuts && replicas->run->may_roll_back)
        run_roll_back(replicas->run);
    replicas->cuts = MAX(replicas->cuts, cuts);
}

static void check_deletion(struct replicas *replicas, GBytes *head)
{
    struct run *run = replicas->run;
    autofree_message(Pb__ChunkDeleteRequest) request = head_request(head, &method_chunk_delete);
    for (size_t i = 0; request && i < request->n_deletions; i++) {
        const Pb__ChunkDeletion *deletion = request->deletions[i];
        g_autofree char *why =
            run->losers[0] || run->rolled_back
                ? NULL
                : slices_why_needed(run->sim, deletion->slice, request->server, run->fewest_copies);
        if (why)
            run_fail(run, "a copy is deleted that is needed: %s", why);
        if (deletion->order->position > replicas->partitions[id_partition(deletion->slice)].durable)
            run_fail(run,
                     "slice %" PRIx64 " is deleted, though a power cut could bring back its use",
                     deletion->slice);
    }
}

void replicas_check(struct replicas *replicas, struct machine *sender, GBytes *head)
{
    const GPtrArray *nodes = replicas->run->sim->metaservers;
    struct replication *replication = NULL;
    for (guint i = 0; i < nodes->len; i++)
        if (((struct sim_node *)nodes->pdata[i])->machine == sender)
            replication = replication_on(nodes->pdata[i]);
    if (!replication)
        return;
    heed_cuts(replicas, replication->map);
    for (uint32_t index = 0; index < replication->partition_count; index++) {
        const struct partition *partition = &replication->partitions[index];
        if (partition->term && partition_may_read(partition))
            check_partition(replicas, partition);
        if (partition->primary && partition->primary->id != partition->copies.ids[0])
            run_fail(replicas->run, "%s follows a server that no longer leads partition %u",
                     name_of(partition), index);
        for (const GList *link = partition->receipts.head; link; link = link->next)
            if (((const struct receipt *)link->data)->head == head)
                take_receipt(replicas, partition, link->data);
        uint64_t *durable = &replicas->partitions[index].durable;
        *durable = MAX(*durable, partition->durable);
    }
    if (head_starts_with(head, &replicas->deletion))
        check_deletion(replicas, head);
}

uint64_t replicas_position(const struct replicas *replicas, uint64_t ino)
{
    return replicas->partitions[id_partition(ino)].replicated;
}

bool replicas_have_synced(const struct replicas *replicas, uint64_t ino, uint64_t position)
{
    return replicas->run->rolled_back ||
           replicas->partitions[id_partition(ino)].durable >= position;
}

void replicas_check_synced(const struct replicas *replicas, uint64_t ino, uint64_t position)
{
    uint64_t durable = replicas->partitions[id_partition(ino)].durable;
    if (!replicas_have_synced(replicas, ino, position))
        run_fail(replicas->run,
                 "an fsync has returned, but partition %u is on disk only up to %" PRIu64
                 ", not %" PRIu64,
                 id_partition(ino), durable, position);
}
