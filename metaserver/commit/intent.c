#include "metaserver/commit/intent.h"

#include "metaserver/namespace/step.h"

void intents_start(struct engine *engine)
{
    engine->floors[FLOOR_COMMIT] = g_new0(struct intents, 1);
    engine->hooks.recover = recovery_open;
    intents_of(engine)->undecided = g_hash_table_new(hash_number, g_int64_equal);
    participant_start(engine);
    settler_start(engine);
    recovery_start(engine);
}

void intents_destroy(struct intents *intents)
{
    g_hash_table_destroy(intents->undecided);
    g_free(intents);
}

void intent_free(void *argument)
{
    struct intent *intent = argument;
    message_free(intent->transaction);
    g_free(intent->settled);
    g_free(intent);
}

const Pb__Part *transaction_part(const Pb__Transaction *transaction, uint32_t partition)
{
    for (size_t i = 0; i < transaction->n_parts; i++)
        if (transaction->parts[i]->partition == partition)
            return transaction->parts[i];
    return NULL;
}

/* Takes the transaction over. */
static void remember(struct term *term, GTree *table, Pb__Transaction *transaction)
{
    struct intent *intent = g_new(struct intent, 1);
    *intent = (struct intent){
        .transaction = transaction,
        .position = partition_position(term->partition),
        .since_ns = env_now(term->engine->env),
        .settled = g_new0(bool, transaction->n_parts + 1),
    };
    g_tree_replace(table, &transaction->id, intent);
    intents_of(term->engine)->has_work = true;
    waitq_wake_all(&intents_of(term->engine)->work);

    const Pb__Part *part = transaction_part(transaction, term->index);
    for (size_t i = 0; table == term->prepared && part && i < part->n_steps; i++) {
        struct inode_lock lock = {step_ino(part->steps[i]), transaction->id, transaction->began_ns};
        term_lock(term, &lock);
    }
}

struct loading {
    struct term *term;
    GTree *table;
    int error;
};

static bool load_one(void *context, struct span key, struct span value)
{
    struct loading *loading = context;
    Pb__Transaction *transaction = message_unpack(&pb__transaction__descriptor, value);
    if (transaction)
        remember(loading->term, loading->table, transaction);
    else
        loading->error = -EIO;
    return true;
}

static int load_kind(struct term *term, enum key_kind kind, GTree *table)
{
    struct loading loading = {term, table, 0};
    struct key from = key_kind_start(kind), to = key_kind_end(kind);
    int error = partition_scan(term->partition, key_span(&from), key_span(&to), load_one, &loading);
    return error ? error : loading.error;
}

int intents_load(struct term *term)
{
    int error = load_kind(term, KEY_PREPARED, term->prepared);
    return error ? error : load_kind(term, KEY_COMMITTED, term->committed);
}

struct update {
    struct term *term;
    GTree *table;
    const Pb__Transaction *transaction;
    uint64_t id;
};

static void add_on_submit(void *argument)
{
    const struct update *update = argument;
    remember(update->term, update->table, message_copy(update->transaction));
}

static void stage(struct op *op, enum key_kind kind, GTree *table,
                  const Pb__Transaction *transaction)
{
    struct key key = key_record(kind, transaction->id);
    struct update *update = op_alloc(op, sizeof *update);
    *update = (struct update){.term = op_term(op), .table = table, .transaction = transaction};
    op_put_message(op, &key, transaction);
    op_on_submit(op, add_on_submit, update);
}

void intent_stage_prepared(struct op *op, const Pb__Transaction *transaction)
{
    stage(op, KEY_PREPARED, op_term(op)->prepared, transaction);
}

void intent_stage_committed(struct op *op, const Pb__Transaction *transaction)
{
    stage(op, KEY_COMMITTED, op_term(op)->committed, transaction);
}

static void unprepare_on_submit(void *argument)
{
    const struct update *update = argument;
    g_tree_remove(update->term->prepared, &update->id);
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
