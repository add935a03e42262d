#include "metaserver/commit/intent.h"

static void intent_free(void *argument)
{
    struct intent *intent = argument;
    message_free(intent->transaction);
    g_free(intent->on_disk);
    g_free(intent);
}

static void intents_init(void *state)
{
    struct intents *intents = state;
    intents->prepared = g_tree_new_full(compare_numbers, NULL, NULL, intent_free);
    intents->committed = g_tree_new_full(compare_numbers, NULL, NULL, intent_free);
}

static void intents_clear(void *state)
{
    struct intents *intents = state;
    g_tree_destroy(intents->prepared);
    g_tree_destroy(intents->committed);
    message_free(intents->debts);
}

const struct term_state_type intents_type = {sizeof(struct intents), intents_init, intents_clear};

void intent_place_part(struct op *op, Pb__Part *part)
{
    part->partition = op->partition;
    part->epoch = partition_epoch(op_term(op)->partition);
    part->position = partition_position(op_term(op)->partition) + 1;
}

void intents_lock(struct term *term, const Pb__Transaction *transaction, const Pb__Part *part)
{
    for (size_t i = 0; part && i < part->n_steps; i++) {
        uint64_t ino = step_subject(term->engine, part->steps[i]);
        if (commits_of(term->engine)->kinds[part->steps[i]->kind_case].locks_place)
            ino = lock_of_place(ino);
        term_lock(term, &(struct inode_lock){ino, transaction->id, transaction->began_ns});
    }
}

/* Takes the transaction over. */
static void remember(struct term *term, enum key_kind kind, Pb__Transaction *transaction)
{
    struct commits *commits = commits_of(term->engine);
    struct intent *intent = g_new(struct intent, 1);
    *intent = (struct intent){
        .transaction = transaction,
        .position = partition_position(term->partition),
        .since_ns = env_now(term->engine->env),
        .on_disk = g_new0(bool, transaction->n_parts + 1),
    };
    if (kind == KEY_PREPARED) {
        g_tree_replace(intents_of(term)->prepared, &transaction->id, intent);
        if (transaction->shelved)
            term_unlock(term, transaction->id);
        else
            intents_lock(term, transaction, transaction_part(transaction, term->index));
        task_schedule(commits->resolve, TASK_SERVER);
    } else {
        g_tree_replace(intents_of(term)->committed, &transaction->id, intent);
        task_schedule(commits->poll, TASK_SERVER);
    }
}

struct loading {
    struct term *term;
    enum key_kind kind;
    int error;
};

static bool load_one(void *context, struct span key, struct span value)
{
    struct loading *loading = context;
    Pb__Transaction *transaction = message_unpack(&pb__transaction__descriptor, value);
    if (transaction)
        remember(loading->term, loading->kind, transaction);
    else
        loading->error = -EIO;
    return true;
}

static int load_kind(struct term *term, enum key_kind kind)
{
    struct loading loading = {term, kind, 0};
    struct key from = key_kind_start(kind), to = key_kind_end(kind);
    int error = partition_scan(term->partition, key_span(&from), key_span(&to), load_one, &loading);
    return error ? error : loading.error;
}

int intents_load(struct term *term)
{
    return load_kind(term, KEY_PREPARED) ?: load_kind(term, KEY_COMMITTED);
}

struct update {
    struct term *term;
    enum key_kind kind;
    const Pb__Transaction *transaction;
    uint64_t id;
};

static void add_on_submit(void *argument)
{
    const struct update *update = argument;
    remember(update->term, update->kind, message_copy(update->transaction));
}

void intent_stage(struct op *op, enum key_kind kind, const Pb__Transaction *transaction)
{
    struct key key = key_record(kind, transaction->id);
    struct update *update = op_alloc(op, sizeof *update);
    *update = (struct update){op_term(op), kind, transaction};
    op_put_message(op, &key, transaction);
    op_on_submit(op, add_on_submit, update);
}

static void unprepare_on_submit(void *argument)
{
    const struct update *update = argument;
    bool was_prepared = g_tree_remove(intents_of(update->term)->prepared, &update->id);
    g_assert(was_prepared);
    term_unlock(update->term, update->id);
}

void intent_stage_unprepared(struct op *op, uint64_t id)
{
    struct key key = key_record(KEY_PREPARED, id);
    struct update *update = op_alloc(op, sizeof *update);
    *update = (struct update){.term = op_term(op), .id = id};
    op_delete(op, &key);
    op_on_submit(op, unprepare_on_submit, update);
}
