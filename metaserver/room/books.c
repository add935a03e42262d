/*
 * What a bank leaves in the catalog for the next one: how much of each budget is used, and the
 * quota that each holder has. Together they are never less than the truth, unless a power cut has
 * taken their last changes. Changes are gathered in *pages*, each of which is saved in one batch.
 */
#include "metaserver/room/bank.h"

bank_books books_empty(void)
{
    return (bank_books){g_ptr_array_new_with_free_func(message_free),
                        g_array_new(FALSE, FALSE, sizeof(struct claim))};
}

void books_clear(bank_books *books)
{
    g_ptr_array_unref(books->holders);
    g_array_unref(books->used);
}

static struct key holder_key(uint64_t client)
{
    return key_numbered(KEY_CATALOG, CATALOG_HOLDERS, SUBKEY_RECORD, client);
}

static struct key used_key(unsigned kind, uint64_t id)
{
    return key_numbered(KEY_CATALOG, CATALOG_USED + kind, SUBKEY_RECORD, id);
}

int books_load(struct op *op, const void *argument)
{
    bank_books *books = (void *)argument;
    g_ptr_array_set_size(books->holders, 0);
    g_array_set_size(books->used, 0);
    struct records holders, used = {0};
    int error = records_load(op, holder_key(0),
                             key_subkind_end(KEY_CATALOG, CATALOG_HOLDERS, SUBKEY_RECORD),
                             &pb__room_holder__descriptor, SIZE_MAX, &holders);
    if (!error)
        error = records_load(op, used_key(0, 0), used_key(PB__CLAIM__KIND__SPACE + 1, 0),
                             &pb__claim__descriptor, SIZE_MAX, &used);
    for (size_t i = 0; i < holders.count; i++)
        g_ptr_array_add(books->holders, message_copy(holders.at[i].message));
    for (size_t i = 0; i < used.count; i++) {
        const Pb__Claim *stored = used.at[i].message;
        struct claim claim = {budget_key_of(stored), stored->amount};
        g_array_append_val(books->used, claim);
    }
    return error ? error : number_load(op, NUMBER_BOOKED_CUT, &books->cut_epoch);
}

struct saving {
    uint64_t term;
    const bank_books *changes;
};

static int save(struct op *op, const void *argument)
{
    const struct saving *saving = argument;
    const bank_books *changes = saving->changes;
    if (op_term(op)->number != saving->term)
        return -ERR_NOT_PRIMARY;
    for (guint i = 0; i < changes->holders->len; i++) {
        const Pb__RoomHolder *holder = changes->holders->pdata[i];
        struct key key = holder_key(holder->client);
        if (holder->n_held)
            op_put_message(op, &key, holder);
        else
            op_delete(op, &key);
    }
    for (guint i = 0; i < changes->used->len; i++) {
        struct claim used = g_array_index(changes->used, struct claim, i);
        struct key key = used_key(used.key.kind, used.key.id);
        Pb__Claim stored = claim_encode(used);
        if (used.amount != BOOKS_NO_ENTRY)
            op_put_message(op, &key, &stored);
        else
            op_delete(op, &key);
    }
    number_save(op, NUMBER_BOOKED_CUT, changes->cut_epoch);
    return 0;
}

/* ---- Pages ---- */

static uint64_t used_of(const struct budget *budget)
{
    return budget && budget->has_count ? budget->counted + budget->uncounted : BOOKS_NO_ENTRY;
}

void books_note_budget(struct bank *bank, struct budget_key key)
{
    const struct budget *budget = bank_find_budget(bank, key);
    if (!budget || budget->booked != used_of(budget))
        g_tree_insert(bank->changed_budgets, g_memdup2(&key, sizeof key), NULL);
}

void books_note_holder(struct bank *bank, uint64_t client)
{
    g_tree_insert(bank->changed_holders, g_memdup2(&client, sizeof client), NULL);
}

static Pb__RoomHolder *describe_holder(struct bank *bank, uint64_t client)
{
    const struct holder *holder = g_tree_lookup(bank->holders, &client);
    size_t most = holder ? g_tree_nnodes(holder->held) : 0;
    g_autofree Pb__Claim *claims = g_new(Pb__Claim, most + 1);
    g_autofree Pb__Claim **list = g_new(Pb__Claim *, most + 1);
    Pb__RoomHolder entry = PB__ROOM_HOLDER__INIT;
    entry.client = client;
    entry.is_server = holder && holder->is_server;
    entry.held = list;
    for (GTreeNode *at = holder ? g_tree_node_first(holder->held) : NULL; at;
         at = g_tree_node_next(at)) {
        const struct claim *held = g_tree_node_value(at);
        if (!held->amount || budget_is_space(held->key))
            continue;
        claims[entry.n_held] = claim_encode(*held);
        list[entry.n_held] = &claims[entry.n_held];
        entry.n_held++;
    }
    return message_copy(&entry);
}

static void turn_page(struct bank *bank, bank_books *changes)
{
    for (GTreeNode *at = g_tree_node_first(bank->changed_holders); at; at = g_tree_node_next(at))
        g_ptr_array_add(changes->holders, describe_holder(bank, *(uint64_t *)g_tree_node_key(at)));
    for (GTreeNode *at = g_tree_node_first(bank->changed_budgets); at; at = g_tree_node_next(at)) {
        const struct budget_key *key = g_tree_node_key(at);
        struct budget *budget = bank_find_budget(bank, *key);
        struct claim used = {*key, used_of(budget)};
        g_array_append_val(changes->used, used);
        if (budget)
            budget->booked = used.amount;
    }
    changes->cut_epoch =
        bank->count_began_ns && !bank_in_grace(bank) ? bank->cut_epoch : bank->booked_cut_epoch;
    g_tree_remove_all(bank->changed_holders);
    g_tree_remove_all(bank->changed_budgets);
    bank->page++;
}

static int save_page(struct bank *bank)
{
    uint64_t term = bank->term, page = bank->page;
    g_auto(bank_books) changes = books_empty();
    turn_page(bank, &changes);
    struct saving saving = {term_of(bank->engine, CATALOG_PARTITION)->number, &changes};
    int error = 0;
    if (changes.holders->len || changes.used->len || changes.cut_epoch != bank->booked_cut_epoch)
        error = op_run(bank->engine, CATALOG_PARTITION, save, &saving);
    if (term != bank->term)
        return -ERR_NOT_PRIMARY;
    if (!error) {
        bank->saved_page = page;
        bank->booked_cut_epoch = changes.cut_epoch;
        return 0;
    }
    for (guint i = 0; i < changes.holders->len; i++)
        books_note_holder(bank, ((Pb__RoomHolder *)changes.holders->pdata[i])->client);
    for (guint i = 0; i < changes.used->len; i++)
        g_tree_insert(
            bank->changed_budgets,
            g_memdup2(&g_array_index(changes.used, struct claim, i).key, sizeof(struct budget_key)),
            NULL);
    return error;
}

int books_await_page(struct bank *bank, uint64_t page)
{
    uint64_t term = bank->term;
    if (page <= bank->saved_page)
        return 0;
    int error = turn_take(bank->env, &bank->saving);
    if (error)
        return error;
    error = term != bank->term ? -ERR_NOT_PRIMARY : page > bank->saved_page ? save_page(bank) : 0;
    turn_end(&bank->saving);
    return error;
}

void books_take_over(struct bank *bank, const bank_books *books)
{
    bank->cut_epoch = map_partition(router_map(bank->engine->router), CATALOG_PARTITION)->cut_epoch;
    bank->booked_cut_epoch = books->cut_epoch;
    for (GTreeNode *at = g_tree_node_first(bank->budgets); at; at = g_tree_node_next(at))
        ((struct budget *)g_tree_node_value(at))->in_doubt = bank->cut_epoch != books->cut_epoch;
    for (guint i = 0; i < books->used->len; i++) {
        struct claim used = g_array_index(books->used, struct claim, i);
        struct budget *budget = bank_find_budget(bank, used.key);
        if (budget) {
            budget->counted = budget->booked = MIN(used.amount, CLAIM_MAX);
            budget->has_count = true;
        }
        books_note_budget(bank, used.key);
    }
    for (guint i = 0; i < books->holders->len; i++) {
        const Pb__RoomHolder *entry = books->holders->pdata[i];
        struct holder *holder = bank_add_holder(bank, entry->client, entry->is_server);
        for (size_t h = 0; h < entry->n_held; h++) {
            struct budget *budget = bank_find_budget(bank, budget_key_of(entry->held[h]));
            if (budget)
                bank_hold(holder, budget, entry->held[h]->amount);
            else
                books_note_holder(bank, entry->client);
        }
    }
}
