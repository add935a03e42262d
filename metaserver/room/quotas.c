/* The catalog's quotas. While there are any, it counts their accounts four times a second. */
#include "metaserver/room/bank.h"

#define PERIOD_NS MILLISECONDS(250)

static struct key quota_key(Pb__Account__Kind kind, uint64_t id)
{
    return key_numbered(KEY_CATALOG, CATALOG_QUOTAS + kind, SUBKEY_RECORD, id);
}

static int copy_quotas(struct op *op, const void *argument)
{
    GTree *quotas = (void *)argument;
    g_tree_remove_all(quotas);
    struct records records;
    int error = records_load(op, quota_key(0, 0), quota_key(PB__ACCOUNT__KIND__GROUP + 1, 0),
                             &pb__account__descriptor, SIZE_MAX, &records);
    for (size_t i = 0; i < records.count; i++) {
        const Pb__Account *stored = records.at[i].message;
        Pb__Account *quota = accounts_find_or_add(quotas, stored->kind, stored->id);
        quota->bytes_limit = stored->bytes_limit;
        quota->files_limit = stored->files_limit;
    }
    return error;
}

/* Tells every server the quotas with their last count, and counts again. */
static int count_in_turn(struct room *room, bool every_account, GTree *found)
{
    g_autoptr(GTree) told = accounts_create();
    int error = op_run(room->engine, CATALOG_PARTITION, copy_quotas, told);
    if (error)
        return error;
    Pb__RoundRequest request = PB__ROUND_REQUEST__INIT;
    g_autofree Pb__Account **quotas = request.quotas = accounts_list(told, &request.n_quotas);
    request.counted = room->count_is_new;
    request.every_account = every_account;
    request.wants_reserved = true;
    for (size_t i = 0; i < request.n_quotas; i++) {
        *accounts_find_or_add(found, quotas[i]->kind, quotas[i]->id) = *quotas[i];
        const Pb__Account *last = g_tree_lookup(room->counted, quotas[i]);
        quotas[i]->bytes = last ? last->bytes : 0;
        quotas[i]->files = last ? last->files : 0;
    }
    Pb__Accounts sums = PB__ACCOUNTS__INIT;
    uint64_t term;
    if ((error = bank_begin_count(room->bank, told, &term)))
        return error;
    error = round_count(room->engine, &request, found, &sums);
    bank_end_count(room->bank, term, error ? NULL : found, &sums);
    room->count_is_new = !error;
    if (error)
        return error;
    g_tree_remove_all(room->counted);
    for (size_t i = 0; i < request.n_quotas; i++)
        *accounts_find_or_add(room->counted, quotas[i]->kind, quotas[i]->id) =
            *(Pb__Account *)g_tree_lookup(found, quotas[i]);
    return 0;
}

/* `found` may be NULL, to count the accounts with quotas alone. */
static int count(struct room *room, GTree *found)
{
    g_autoptr(GTree) unwanted = accounts_create();
    int error = turn_take(room->env, &room->counting);
    if (error)
        return error;
    error = count_in_turn(room, found != NULL, found ? found : unwanted);
    turn_end(&room->counting);
    return error;
}

static int count_quotas(void *context, uint32_t partition)
{
    struct room *room = context;
    int error = count(room, NULL);
    return error ? error : g_tree_nnodes(room->counted) ? TASK_AGAIN : 0;
}

static int set_quota(struct op *op, const void *body)
{
    const Pb__SetQuotaRequest *request = body;
    const Pb__Account *wanted = request->account;
    if (op->partition != CATALOG_PARTITION || !wanted ||
        (unsigned)wanted->kind > PB__ACCOUNT__KIND__GROUP)
        return -EINVAL;
    struct key key = quota_key(wanted->kind, wanted->id);
    Pb__Account fresh = PB__ACCOUNT__INIT, *quota = &fresh;
    int error = op_get_message(op, &key, &pb__account__descriptor, &quota);
    if (error && error != -ENOENT)
        return error;
    quota->kind = wanted->kind;
    quota->id = wanted->id;
    quota->bytes_limit = request->set_bytes ? wanted->bytes_limit : quota->bytes_limit;
    quota->files_limit = request->set_files ? wanted->files_limit : quota->files_limit;
    if (!quota->bytes_limit && !quota->files_limit)
        op_delete(op, &key);
    else if (error && g_tree_nnodes(room_of(op->engine)->counted) >= QUOTAS_MAX)
        return -ENOBUFS;
    else
        op_put_message(op, &key, quota);
    op_need_disk(op);
    task_schedule_on_submit(op, room_of(op->engine)->count);
    return 0;
}

/* ---- Usage ---- */

struct inquiry {
    struct room *room;
    const Pb__UsageRequest *request;
    GTree *found; /* or NULL before the count */
    int error;
};

/* The first count makes a new quota known, and the second has what was written until then. */
static int count_for_inquiry(void *argument)
{
    struct inquiry *inquiry = argument;
    inquiry->found = accounts_create();
    inquiry->error = count(inquiry->room, NULL);
    if (!inquiry->error)
        inquiry->error = bank_await_holders(inquiry->room->bank);
    if (!inquiry->error)
        inquiry->error = count(inquiry->room, inquiry->found);
    return 0;
}

static int tell_usage(struct op *op, const void *argument)
{
    struct inquiry *inquiry = (void *)argument;
    const Pb__UsageRequest *request = inquiry->request;
    if (op->partition != CATALOG_PARTITION)
        return -EINVAL;
    if (!request->n_trees && !inquiry->found)
        return op_wait_for(op, count_for_inquiry, inquiry);
    g_autoptr(GTree) chosen = accounts_create();
    for (size_t i = 0; i < request->n_trees; i++) {
        Pb__Account wanted = {.kind = PB__ACCOUNT__KIND__TREE, .id = request->trees[i]};
        const Pb__Account *counted = g_tree_lookup(inquiry->room->counted, &wanted);
        if (counted)
            *accounts_find_or_add(chosen, wanted.kind, wanted.id) = *counted;
    }
    Pb__Accounts reply = PB__ACCOUNTS__INIT;
    reply.accounts = accounts_list(inquiry->found ? inquiry->found : chosen, &reply.n_accounts);
    op_reply(op, &reply);
    g_free(reply.accounts);
    return inquiry->error ? -EAGAIN : 0;
}

static int serve_usage(void *context, struct rpc_call *call)
{
    struct inquiry inquiry = {context, call->body};
    int result = op_answer(inquiry.room->engine, call, tell_usage, &inquiry);
    g_clear_pointer(&inquiry.found, g_tree_unref);
    return result;
}

void quotas_start(struct room *room)
{
    room->count = task_create(
        room->engine, &(struct task_spec){count_quotas, room, PERIOD_NS, .catalog_term = true});
    op_serve(room->engine, &method_set_quota, set_quota);
    rpc_serve(room->engine->rpc, &method_usage, serve_usage, room);
}
