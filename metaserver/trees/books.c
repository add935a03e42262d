#include "metaserver/trees/books.h"

#include <errno.h>

#include "metaserver/trees/state.h"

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

static int load(struct op *op, const void *argument)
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

int books_load(struct engine *engine, bank_books *out)
{
    return op_run(engine, CATALOG_PARTITION, load, out);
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
        return -ESTALE;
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

int books_save(struct engine *engine, uint64_t term, const bank_books *changes)
{
    int error = op_run(engine, CATALOG_PARTITION, save, &(struct saving){term, changes});
    return error == -ESTALE ? -ERR_NOT_PRIMARY : error;
}
