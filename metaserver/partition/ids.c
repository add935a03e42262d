/* The counters from which a partition takes inode numbers and slice ids. */
#include <errno.h>

#include "metaserver/partition/records.h"
#include "metaserver/partition/run.h"

/* A tail that a power cut can lose holds fewer ids than the product of these two. */
#define IDS_PER_OP_MAX 256
#define UNSYNCED_BATCHES_MAX 65536

#define COUNTER_END (UINT64_C(1) << 47) /* a mount keeps the top bit for its own node ids */
#define SLICES_PER_SECOND 16384
#define YEAR_2020_SEC 1577836800

static int load(struct op *op, enum key_number number, struct counter *counter)
{
    int error = counter->next ? 0 : number_load(op, number, &counter->next);
    if (!error && !counter->next)
        counter->next = 1;
    return error;
}

static int take(struct run *run, struct counter *counter, uint64_t end, uint64_t *out)
{
    struct partition *partition = run->term->partition;
    if (partition_position(partition) - partition_durable(partition) >= UNSYNCED_BATCHES_MAX)
        return op_wait_for(&run->op, term_sync, run->term);
    if (counter->taken >= IDS_PER_OP_MAX)
        return -E2BIG;
    if (counter->next >= end - 1)
        return -ENOSPC;
    counter->taken++;
    *out = id_make(run->op.partition, counter->next++);
    return 0;
}

int op_new_ino(struct op *op, uint64_t *out)
{
    struct run *run = (struct run *)op;
    return load(op, NUMBER_NEXT_INO, &run->found.inodes)
               ?: take(run, &run->found.inodes, HANDED_COUNTER_FIRST, out);
}

static uint64_t count_partitions(const struct op *op)
{
    return router_map(op->engine->router)->pb->n_partitions;
}

int op_new_handed_ino(struct op *op, uint32_t partition, uint64_t *out)
{
    struct run *run = (struct run *)op;
    struct counter *counter = &run->found.handed;
    g_assert(!counter->taken);
    uint64_t serial, end = (COUNTER_END - HANDED_COUNTER_FIRST) / count_partitions(op);
    int error = load(op, NUMBER_NEXT_HANDED, counter) ?: take(run, counter, end, &serial);
    if (!error)
        *out = id_make(partition, HANDED_COUNTER_FIRST + (serial >> 16) * count_partitions(op) +
                                      op->partition);
    return error;
}

static int reserve(struct op *op, enum key_number number, struct counter *counter, uint64_t id)
{
    int error = load(op, number, counter);
    *counter = (struct counter){MAX(counter->next, (id >> 16) + 1), 1};
    return error;
}

int op_reserve_ino(struct op *op, uint64_t ino)
{
    return id_is_handed(ino) ? 0
                             : reserve(op, NUMBER_NEXT_INO, &((struct run *)op)->found.inodes, ino);
}

int op_reserve_handed_ino(struct op *op, uint64_t ino)
{
    uint64_t serial = ((ino >> 16) - HANDED_COUNTER_FIRST) / count_partitions(op);
    return id_is_handed(ino)
               ? reserve(op, NUMBER_NEXT_HANDED, &((struct run *)op)->found.handed, serial << 16)
               : 0;
}

int op_reserve_id(struct op *op, uint64_t id)
{
    return reserve(op, NUMBER_NEXT_SLICE, &((struct run *)op)->found.slices, id);
}

/* A clock that is far ahead must not use the ids up. */
static uint64_t slice_floor(const struct op *op)
{
    int64_t seconds = MAX(op->time_ns / (int64_t)SECONDS(1) - YEAR_2020_SEC, 0);
    return MIN((uint64_t)seconds * SLICES_PER_SECOND, COUNTER_END / 2);
}

int op_new_id(struct op *op, uint64_t *out)
{
    struct run *run = (struct run *)op;
    struct counter *counter = &run->found.slices;
    int error = load(op, NUMBER_NEXT_SLICE, counter);
    if (error)
        return error;
    counter->next = MAX(counter->next, slice_floor(op));
    return take(run, counter, COUNTER_END, out);
}

int op_skip_ids(struct op *op)
{
    struct findings *found = &((struct run *)op)->found;
    int error = load(op, NUMBER_NEXT_INO, &found->inodes);
    if (!error)
        error = load(op, NUMBER_NEXT_SLICE, &found->slices)
                    ?: load(op, NUMBER_NEXT_HANDED, &found->handed);
    found->handed = (struct counter){found->handed.next + UNSYNCED_BATCHES_MAX + 1, 1};
    const uint64_t lost_max = (uint64_t)IDS_PER_OP_MAX * UNSYNCED_BATCHES_MAX;
    found->inodes = (struct counter){found->inodes.next + lost_max, 1};
    found->slices = (struct counter){MAX(found->slices.next, slice_floor(op)) + lost_max, 1};
    return error;
}

void run_stage_ids(struct run *run)
{
    if (run->found.inodes.taken)
        number_save(&run->op, NUMBER_NEXT_INO, run->found.inodes.next);
    if (run->found.handed.taken)
        number_save(&run->op, NUMBER_NEXT_HANDED, run->found.handed.next);
    if (run->found.slices.taken)
        number_save(&run->op, NUMBER_NEXT_SLICE, run->found.slices.next);
}
