/*
 * The running totals of directories. A change leaves a *tally* for the directory above it. A patrol
 * adds each tally to that directory's totals and leaves one for the next directory up. Tallies for
 * another partition travel in a *parcel*, which is on disk before it is sent, is deleted only when
 * it is on disk there, and is counted once. So no failure makes the totals drift.
 */
#include <errno.h>
#include <sys/stat.h>

#include "metaserver/trees/state.h"

#define PAGE_TALLIES 1024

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

static int tally(struct op *op, uint64_t directory, const Pb__Totals *change, int sign)
{
    if (!directory || is_zero(change))
        return 0;
    errand_summon(op, trees_of(op->engine)->patrols[ERRAND_TALLY]);
    return add_to_key(op, key_errand(ERRAND_TALLY, 0, directory), change, sign);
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
        if (!from || from == to)
            return 0;
        struct key key = key_record(KEY_TOTALS, old->ino);
        error = load(op, &key, &before);
        after = before;
        if (!to && !is_zero(&before))
            op_delete(op, &key);
    }
    if (from == to)
        add(&after, &before, -1);
    else if (!error)
        error = tally(op, from, &before, -1);
    return error ? error : tally(op, to, &after, 1);
}

int totals_count_directories(struct op *op, uint64_t directory, int64_t change)
{
    Pb__Totals totals = PB__TOTALS__INIT;
    totals.directories = change;
    return tally(op, directory, &totals, 1);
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
        error = add_to_key(op, key_errand(ERRAND_TALLY, 0, directory->parent), change, 1);
        errand_summon(op, trees_of(op->engine)->patrols[ERRAND_PARCEL]);
    }
    return error;
}

int totals_take_parcel(struct op *op, const void *body)
{
    const Pb__Parcel *parcel = body;
    struct key key = key_record(KEY_RECEIPT, parcel->sender);
    Pb__Parcel *last;
    int error = op_get_message(op, &key, &pb__parcel__descriptor, &last);
    op_need_disk(op);
    if (!error && (last->epoch != parcel->epoch ? last->epoch > parcel->epoch
                                                : last->position >= parcel->position))
        return 0;
    error = error == -ENOENT ? 0 : error;
    for (size_t i = 0; i < parcel->n_tallies && !error; i++)
        if (parcel->tallies[i]->change)
            error = fold(op, parcel->tallies[i]->directory, parcel->tallies[i]->change);
    Pb__Parcel receipt = *parcel;
    receipt.n_tallies = 0;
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

/* ---- The patrol ---- */

struct delivery {
    struct engine *engine;
    uint32_t partition;
    Pb__Parcel *parcel;
    int result;
};

struct post {
    uint64_t from;      /* the directory at which this page of tallies begins */
    uint64_t next;      /* and the next; 0 after the last */
    bool held_up;       /* some tally has to wait */
    GArray *deliveries; /* of all parcels that the partition has */
};

static void clear_delivery(void *delivery)
{
    message_free(((struct delivery *)delivery)->parcel);
}

static Pb__Parcel *new_parcel(struct op *op, size_t room)
{
    struct partition *partition = op_term(op)->partition;
    Pb__Parcel *parcel = op_alloc(op, sizeof *parcel);
    pb__parcel__init(parcel);
    parcel->sender = op->partition;
    parcel->epoch = partition_epoch(partition);
    parcel->position = partition_position(partition) + 1;
    parcel->tallies = op_alloc(op, room * sizeof(Pb__Tally *));
    return parcel;
}

static int by_partition(const void *left, const void *right)
{
    const struct record *a = left, *b = right;
    return (int)id_partition(a->number) - (int)id_partition(b->number);
}

/* Packs tallies for one other partition, unless its last parcel is still under way. */
static int pack(struct op *op, struct post *post, const struct record *tallies, size_t count)
{
    struct key key = key_errand(ERRAND_PARCEL, 0, id_partition(tallies[0].number));
    struct span unused;
    int error = op_get(op, &key, &unused);
    post->held_up |= !error;
    if (error != -ENOENT)
        return error;
    Pb__Parcel *parcel = new_parcel(op, count);
    parcel->receiver = id_partition(tallies[0].number);
    for (size_t i = 0; i < count; i++) {
        Pb__Tally *item = parcel->tallies[parcel->n_tallies++] = op_alloc(op, sizeof *item);
        pb__tally__init(item);
        item->directory = tallies[i].number;
        item->change = tallies[i].message;
        errand_remove(op, ERRAND_TALLY, 0, item->directory);
    }
    op_put_message(op, &key, parcel);
    return 0;
}

static int sort_tallies(struct op *op, struct post *post)
{
    struct records tallies;
    int error =
        errands_load(op, ERRAND_TALLY, post->from, &pb__totals__descriptor, PAGE_TALLIES, &tallies);
    post->next = tallies.count == PAGE_TALLIES ? tallies.at[tallies.count - 1].number + 1 : 0;
    if (error || !tallies.count)
        return error;
    qsort(tallies.at, tallies.count, sizeof *tallies.at, by_partition);
    /* All are taken out before any is folded, which may leave a new one under the same key. */
    size_t own = 0, own_end = 0;
    for (size_t first = 0, end = 0; first < tallies.count && !error; first = end) {
        while (end < tallies.count && by_partition(&tallies.at[first], &tallies.at[end]) == 0)
            end++;
        if (id_partition(tallies.at[first].number) != op->partition) {
            error = pack(op, post, tallies.at + first, end - first);
            continue;
        }
        for (own = own_end = first; own_end < end; own_end++)
            errand_remove(op, ERRAND_TALLY, 0, tallies.at[own_end].number);
    }
    for (; own < own_end && !error; own++)
        error = fold(op, tallies.at[own].number, tallies.at[own].message);
    return error;
}

static int prepare_post(struct op *op, const void *argument)
{
    struct post *post = (void *)argument;
    g_array_set_size(post->deliveries, 0);
    struct records parcels = {0};
    int error = sort_tallies(op, post);
    if (!error)
        error = errands_load(op, ERRAND_PARCEL, 0, &pb__parcel__descriptor, SIZE_MAX, &parcels);
    for (size_t i = 0; i < parcels.count; i++) {
        struct delivery delivery = {op->engine, (uint32_t)parcels.at[i].number,
                                    message_copy(parcels.at[i].message)};
        g_array_append_val(post->deliveries, delivery);
        op_need_disk(op);
    }
    return error;
}

static void deliver(void *argument)
{
    struct delivery *delivery = argument;
    delivery->result = post_send(trees_of(delivery->engine), delivery->parcel);
}

static int forget_delivered(struct op *op, const void *argument)
{
    struct post *post = (void *)argument;
    op_unawaited(op);
    for (guint i = 0; i < post->deliveries->len; i++) {
        const struct delivery *delivery = &g_array_index(post->deliveries, struct delivery, i);
        struct key key = key_errand(ERRAND_PARCEL, 0, delivery->partition);
        Pb__Parcel *stored;
        int error = op_get_message(op, &key, &pb__parcel__descriptor, &stored);
        if (error && error != -ENOENT)
            return error;
        post->held_up |= delivery->result != 0;
        if (!error && !delivery->result && stored->epoch == delivery->parcel->epoch &&
            stored->position == delivery->parcel->position)
            op_delete(op, &key);
    }
    return 0;
}

bool totals_visit(void *context, uint32_t partition)
{
    struct trees *trees = context;
    g_autoptr(GArray) deliveries = g_array_new(FALSE, FALSE, sizeof(struct delivery));
    g_array_set_clear_func(deliveries, clear_delivery);
    struct post post = {.deliveries = deliveries};
    do {
        int error = op_run(trees->engine, partition, prepare_post, &post);
        struct fiber_group group = {0};
        for (guint i = 0; i < deliveries->len && !error; i++)
            fiber_group_spawn(trees->env, &group, deliver,
                              &g_array_index(deliveries, struct delivery, i));
        fiber_group_join(trees->env, &group);
        if (!error && deliveries->len)
            error = op_run(trees->engine, partition, forget_delivered, &post);
        if (error)
            return errand_again(error);
    } while ((post.from = post.next));
    return post.held_up;
}

void totals_start(struct trees *trees)
{
    op_serve(trees->engine, &method_totals, handle_totals);
    post_start(trees);
    patrol_widen(trees->patrols[ERRAND_TALLY]);
    patrol_widen(trees->patrols[ERRAND_PARCEL]);
}
