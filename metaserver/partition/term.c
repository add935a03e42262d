#include "metaserver/partition/term.h"

void *term_state(struct term *term, enum floor floor)
{
    if (term->states[floor])
        return term->states[floor];
    const struct term_state_type *type = &term->engine->term_states[floor];
    g_assert(type->size);
    term->states[floor] = g_malloc0(type->size);
    if (type->init)
        type->init(term->states[floor]);
    return term->states[floor];
}

static void reset_states(struct term *term)
{
    for (enum floor floor = 0; floor < FLOOR_COUNT; floor++) {
        const struct term_state_type *type = &term->engine->term_states[floor];
        void *state = term->states[floor];
        if (!state)
            continue;
        if (type->clear)
            type->clear(state);
        memset(state, 0, type->size);
        if (type->init)
            type->init(state);
    }
}

void term_free(void *argument)
{
    struct term *term = argument;
    if (!term)
        return;
    marks_clear(&term->marks);
    for (enum floor floor = 0; floor < FLOOR_COUNT; floor++) {
        if (term->states[floor] && term->engine->term_states[floor].clear)
            term->engine->term_states[floor].clear(term->states[floor]);
        g_free(term->states[floor]);
    }
    g_hash_table_destroy(term->locks);
    g_free(term);
}

struct term *term_of(struct engine *engine, uint32_t index)
{
    GPtrArray *terms = engine->terms;
    if (index < terms->len && terms->pdata[index])
        return terms->pdata[index];
    struct partition *partition = replication_partition(engine->replication, index);
    if (!partition)
        return NULL;

    struct term *term = g_new(struct term, 1);
    *term = (struct term){
        .engine = engine,
        .partition = partition,
        .index = index,
        .locks = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free),
    };
    if (index >= terms->len)
        g_ptr_array_set_size(terms, (int)index + 1);
    terms->pdata[index] = term;
    return term;
}

void term_begin(struct term *term)
{
    g_assert(!term->number && !term->open && !g_hash_table_size(term->locks));
    term->number = partition_term(term->partition);
    term->engine->hooks.recover(term);
}

void term_open(struct term *term)
{
    g_assert(term->number && term->number == partition_term(term->partition));
    term->open = true;
    waitq_wake_all(&term->changed);
}

void term_end(struct term *term)
{
    term->number = 0;
    term->open = false;
    marks_clear(&term->marks);
    reset_states(term);
    g_hash_table_remove_all(term->locks);
    waitq_wake_all(&term->changed);
}

int term_sync(void *argument)
{
    struct term *term = argument;
    return partition_await_durable(term->partition, term->number,
                                   partition_position(term->partition), true);
}

const struct inode_lock *term_lock_on(const struct term *term, uint64_t ino)
{
    return g_hash_table_lookup(term->locks, &ino);
}

void term_lock(struct term *term, const struct inode_lock *lock)
{
    struct inode_lock *copy = g_memdup2(lock, sizeof *lock);
    g_hash_table_replace(term->locks, &copy->ino, copy);
}

static gboolean is_held_by(gpointer key, gpointer lock, gpointer transaction)
{
    return ((struct inode_lock *)lock)->transaction == *(uint64_t *)transaction;
}

void term_unlock(struct term *term, uint64_t transaction)
{
    if (g_hash_table_foreach_remove(term->locks, is_held_by, &transaction))
        waitq_wake_all(&term->changed);
}
