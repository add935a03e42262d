/*
 * The running totals of directories. A change leaves a *delta* for the directory above it. A task
 * adds each delta to that directory's totals and leaves one for the next directory up. Deltas for
 * another partition travel in a *transfer*, which is on disk before it is sent, is deleted only
 * when it is on disk there, and is counted once. So no failure makes the totals drift.
 */
#include "metaserver/trees/state.h"

/* Deltas gather for a second where they arise, and then hurry up the tree. */
#define FIRST_PERIOD_NS SECONDS(1)
#define ONWARD_PERIOD_NS MILLISECONDS(100)
#define PAGE_DELTAS 1024

static void add(Pb__Totals *sum, const Pb__Totals *part, int sign)
{
    sum->bytes = (int64_t)((uint64_t)sum->bytes + (uint64_t)part->bytes * (uint64_t)sign);
    sum->stored_bytes += sign * part->stored_bytes;
    sum->files += sign * part->files;
    sum->directories += sign * part->directories;
}

static bool is_zero(const Pb__Totals *totals)
{
    return !totals->bytes && !totals->stored_bytes && !totals->files && !totals->directories;
}

static int load(struct op *op, const struct key *key, Pb__Totals *out)
{
    Pb__Totals *stored;
    int error = op_get_message(op, key, &pb__totals__descriptor, &stored);
    *out = error ? (Pb__Totals)PB__TOTALS__INIT : *stored;
    return error == -ENOENT ? 0 : error;
}

static int add_to_key(struct op *op, struct key key, const Pb__Totals *change, int sign)
{
    Pb__Totals sum;
    int error = load(op, &key, &sum);
    add(&sum, change, sign);
    if (is_zero(&sum))
        op_delete(op, &key);
    else
        op_put_message(op, &key, &sum);
    return error;
}

static int add_delta(struct op *op, uint64_t directory, const Pb__Totals *change, int sign)
{
    if (!directory || is_zero(change))
        return 0;
    task_schedule_on_submit(op, task_of_kind(op->engine, STORED_DELTA));
    return add_to_key(op, key_task(STORED_DELTA, 0, directory), change, sign);
}

/* The directory in whose totals the inode counts, or 0. */
static uint64_t counts_in(const Pb__Inode *inode)
{
    return inode && inode->nlink && inode->ino != ROOT_INO ? inode->parent : 0;
}

static Pb__Totals share_of_file(const Pb__Inode *inode)
{
    Pb__Totals share = PB__TOTALS__INIT;
    if (inode) {
        share.bytes = (int64_t)inode->size;
        share.stored_bytes = (int64_t)inode->stored_bytes;
        share.files = 1;
    }
    return share;
}

int totals_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    uint64_t from = counts_in(old), to = counts_in(new);
    Pb__Totals before = share_of_file(old), after = share_of_file(new);
    int error = 0;
    if (S_ISDIR((old ? old : new)->mode)) {
        bool goes = !new || !new->nlink;
        if (!old || !old->nlink || (from == to && !goes))
            return 0;
        struct key key = key_record(KEY_TOTALS, old->ino);
        error = load(op, &key, &before);
        after = before;
        if (goes && !is_zero(&before))
            op_delete(op, &key);
    }
    if (from == to)
        add(&after, &before, -1);
    else if (!error)
        error = add_delta(op, from, &before, -1);
    return error ? error : add_delta(op, to, &after, 1);
}

int totals_count_directories(struct op *op, uint64_t directory, int64_t change)
{
    Pb__Totals totals = PB__TOTALS__INIT;
    totals.directories = change;
    return add_delta(op, directory, &totals, 1);
}

/* A transaction's lock is not in the way, since a move takes the totals as they are then. */
static int fold(struct op *op, uint64_t ino, const Pb__Totals *change)
{
    struct key key = key_record(KEY_INODE, ino);
    Pb__Inode *directory;
    int error = op_get_message(op, &key, &pb__inode__descriptor, &directory);
    if (error || !directory->nlink) /* all that it had was taken from its parent when it went */
        return error == -ENOENT ? 0 : error;
    error = add_to_key(op, key_record(KEY_TOTALS, ino), change, 1);
    if (!error && counts_in(directory)) {
        error = add_to_key(op, key_task(STORED_DELTA, 0, directory->parent), change, 1);
        task_schedule_on_submit(op, task_of_kind(op->engine, STORED_TRANSFER));
    }
    return error;
}

int totals_take_transfer(struct op *op, const void *body)
{
    const Pb__Transfer *transfer = body;
    struct key key = key_record(KEY_RECEIPT, transfer->sender);
    Pb__Transfer *last;
    int error = op_get_message(op, &key, &pb__transfer__descriptor, &last);
    op_need_disk(op);
    if (!error && (last->epoch != transfer->epoch ? last->epoch > transfer->epoch
                                                  : last->position >= transfer->position))
        return 0;
    error = error == -ENOENT ? 0 : error;
    for (size_t i = 0; i < transfer->n_deltas && !error; i++)
        if (transfer->deltas[i]->change)
            error = fold(op, transfer->deltas[i]->directory, transfer->deltas[i]->change);
    Pb__Transfer receipt = *transfer;
    receipt.n_deltas = 0;
    op_put_message(op, &key, &receipt);
    return error;
}

static int handle_totals(struct op *op, const void *body)
{
    Pb__Inode *inode;
    int error = inode_load(op, ((const Pb__InodeId *)body)->ino, &inode);
    if (error)
        return error;
    Pb__Totals totals = share_of_file(inode);
    struct key key = key_record(KEY_TOTALS, inode->ino);
    if (S_ISDIR(inode->mode))
        error = load(op, &key, &totals);
    op_reply(op, &totals);
    return error;
}

/* ---- The task ---- */

struct delivery {
    struct engine *engine;
    uint32_t partition;
    Pb__Transfer *transfer;
    int result;
};

struct page {
    uint64_t from;      /* the directory at which this page of deltas begins */
    uint64_t next;      /* and the next; 0 after the last */
    bool held_up;       /* some delta has to wait */
    GArray *deliveries; /* of all transfers that the partition has */
};

static void clear_delivery(void *delivery)
{
    message_free(((struct delivery *)delivery)->transfer);
}

static Pb__Transfer *new_transfer(struct op *op, size_t room)
{
    struct partition *partition = op_term(op)->partition;
    Pb__Transfer *transfer = op_new_message(op, &pb__transfer__descriptor);
    transfer->sender = op->partition;
    transfer->epoch = partition_epoch(partition);
    transfer->position = partition_position(partition) + 1;
    transfer->deltas = op_alloc(op, room * sizeof(Pb__Delta *));
    return transfer;
}

static int by_partition(const void *left, const void *right)
{
    const struct record *a = left, *b = right;
    return (int)id_partition(a->number) - (int)id_partition(b->number);
}

/* Packs deltas for one other partition, unless its last transfer is still under way. */
static int pack(struct op *op, struct page *page, const struct record *deltas, size_t count)
{
    struct key key = key_task(STORED_TRANSFER, 0, id_partition(deltas[0].number));
    struct span unused;
    int error = op_get(op, &key, &unused);
    page->held_up |= !error;
    if (error != -ENOENT)
        return error;
    Pb__Transfer *transfer = new_transfer(op, count);
    transfer->receiver = id_partition(deltas[0].number);
    for (size_t i = 0; i < count; i++) {
        Pb__Delta *item = transfer->deltas[transfer->n_deltas++] =
            op_new_message(op, &pb__delta__descriptor);
        item->directory = deltas[i].number;
        item->change = deltas[i].message;
        task_remove(op, STORED_DELTA, 0, item->directory);
    }
    op_put_message(op, &key, transfer);
    return 0;
}

static int sort_deltas(struct op *op, struct page *page)
{
    struct records deltas;
    int error =
        tasks_load(op, STORED_DELTA, page->from, &pb__totals__descriptor, PAGE_DELTAS, &deltas);
    page->next = deltas.count == PAGE_DELTAS ? deltas.at[deltas.count - 1].number + 1 : 0;
    if (error || !deltas.count)
        return error;
    qsort(deltas.at, deltas.count, sizeof *deltas.at, by_partition);
    /* All are taken out before any is folded, which may leave a new one under the same key. */
    size_t own = 0, own_end = 0;
    for (size_t first = 0, end = 0; first < deltas.count && !error; first = end) {
        while (end < deltas.count && by_partition(&deltas.at[first], &deltas.at[end]) == 0)
            end++;
        if (id_partition(deltas.at[first].number) != op->partition) {
            error = pack(op, page, deltas.at + first, end - first);
            continue;
        }
        for (own = own_end = first; own_end < end; own_end++)
            task_remove(op, STORED_DELTA, 0, deltas.at[own_end].number);
    }
    for (; own < own_end && !error; own++)
        error = fold(op, deltas.at[own].number, deltas.at[own].message);
    return error;
}

static int prepare_page(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    g_array_set_size(page->deliveries, 0);
    struct records transfers = {0};
    int error = sort_deltas(op, page);
    if (!error)
        error = tasks_load(op, STORED_TRANSFER, 0, &pb__transfer__descriptor, SIZE_MAX, &transfers);
    for (size_t i = 0; i < transfers.count; i++) {
        struct delivery delivery = {op->engine, (uint32_t)transfers.at[i].number,
                                    message_copy(transfers.at[i].message)};
        g_array_append_val(page->deliveries, delivery);
        op_need_disk(op);
    }
    return error;
}

static void deliver(void *argument)
{
    struct delivery *delivery = argument;
    delivery->result = transfer_send(trees_of(delivery->engine), delivery->transfer);
}

static int forget_delivered(struct op *op, const void *argument)
{
    struct page *page = (void *)argument;
    op->unawaited = true;
    for (guint i = 0; i < page->deliveries->len; i++) {
        const struct delivery *delivery = &g_array_index(page->deliveries, struct delivery, i);
        struct key key = key_task(STORED_TRANSFER, 0, delivery->partition);
        Pb__Transfer *stored;
        int error = op_get_message(op, &key, &pb__transfer__descriptor, &stored);
        if (error && error != -ENOENT)
            return error;
        page->held_up |= delivery->result != 0;
        if (!error && !delivery->result && stored->epoch == delivery->transfer->epoch &&
            stored->position == delivery->transfer->position)
            op_delete(op, &key);
    }
    return 0;
}

static int pass_on_deltas(void *context, uint32_t partition)
{
    struct trees *trees = context;
    g_autoptr(GArray) deliveries = g_array_new(FALSE, FALSE, sizeof(struct delivery));
    g_array_set_clear_func(deliveries, clear_delivery);
    struct page page = {.deliveries = deliveries};
    do {
        int error = op_run(trees->engine, partition, prepare_page, &page);
        struct fiber_group group = {0};
        for (guint i = 0; i < deliveries->len && !error; i++)
            fiber_group_spawn(trees->env, &group, deliver,
                              &g_array_index(deliveries, struct delivery, i));
        fiber_group_join(trees->env, &group);
        if (!error && deliveries->len)
            error = op_run(trees->engine, partition, forget_delivered, &page);
        if (error)
            return error;
    } while ((page.from = page.next));
    return page.held_up ? TASK_AGAIN : 0;
}

void totals_start(struct trees *trees)
{
    task_create_stored(trees->engine, STORED_DELTA,
                       &(struct task_spec){pass_on_deltas, trees, FIRST_PERIOD_NS, .wide = true});
    task_create_stored(trees->engine, STORED_TRANSFER,
                       &(struct task_spec){pass_on_deltas, trees, ONWARD_PERIOD_NS, .wide = true});
    op_serve(trees->engine, &method_totals, handle_totals);
    rpc_serve(trees->engine->rpc, &method_transfers, serve_transfers, trees);
}
