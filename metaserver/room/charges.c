/* Pays, out of this server's grants, for what its ops and its upkeep add. */
#include "metaserver/commit/commit.h"
#include "metaserver/room/state.h"

#define UPKEEP_PATIENCE_NS SECONDS(5)

/* The op's net change of one budget. */
struct charge {
    struct budget_key key;
    int64_t amount;
    struct charge *next;
};

/* What a prepared transaction is going to add. */
struct kept_charge {
    uint32_t partition;
    uint64_t term, transaction;
    struct claim claim;
};

struct bill {
    struct op *op;
    struct claim *claims;
    size_t count;
    uint64_t transaction;
};

static struct bill *make_bill(struct op *op)
{
    size_t most = 0;
    for (const struct charge *charge = op->charges; charge; charge = charge->next)
        most++;
    struct bill *bill = op_alloc(op, sizeof *bill);
    *bill = (struct bill){op, op_alloc(op, (most + 1) * sizeof(struct claim))};
    for (const struct charge *charge = op->charges; charge; charge = charge->next)
        if (charge->amount > 0)
            bill->claims[bill->count++] = (struct claim){charge->key, charge->amount};
    return bill;
}

static void pay(void *argument)
{
    const struct bill *bill = make_bill(argument);
    grants_spend(room_of(bill->op->engine)->grants, bill->claims, bill->count);
}

static void charge(struct op *op, Pb__Claim__Kind kind, uint64_t id, int64_t amount)
{
    if (!amount)
        return;
    struct charge *found = op->charges;
    while (found && (found->key.kind != kind || found->key.id != id))
        found = found->next;
    if (!op->charges)
        op_on_submit(op, pay, op);
    if (!found) {
        found = op_alloc(op, sizeof *found);
        *found = (struct charge){{kind, id}, .next = op->charges};
        op->charges = found;
    }
    found->amount = (int64_t)((uint64_t)found->amount + (uint64_t)amount);
}

static bool client_has_paid(const struct op *op, const Pb__Account *account)
{
    if (!op->granted)
        return false;
    Pb__Usage owners = {.trees = op->granted->trees,
                        .n_trees = op->granted->n_trees,
                        .uid = op->granted->uid,
                        .gid = op->granted->gid};
    return usage_has_account(&owners, account);
}

/* Only the bank can make a quota, so while it is away those of its last round are all. */
static bool may_have_quota(const struct room *room, const Pb__Account *account)
{
    return !grants_bank_is_away(room->grants) || !g_tree_nnodes(room->limits) ||
           g_tree_lookup(room->limits, account);
}

static void charge_accounts(struct op *op, const Pb__Usage *usage, int sign)
{
    for (size_t i = 0; i < usage_account_count(usage); i++) {
        Pb__Account account = usage_account(usage, i);
        if (!may_have_quota(room_of(op->engine), &account))
            continue;
        bool paid = client_has_paid(op, &account);
        if (!paid)
            charge(op, (Pb__Claim__Kind)account.kind, account.id, sign * usage->bytes);
        if (!paid || !op->granted_files)
            charge(op, PB__CLAIM__KIND__TREE_FILES + account.kind, account.id, sign * usage->files);
    }
}

/* A refusal is left for the next run to give, which then is the op's answer. */
static int await_room(void *argument)
{
    const struct bill *bill = argument;
    int error =
        grants_await(room_of(bill->op->engine)->grants, bill->claims, bill->count, true, NEVER);
    if (error != -EDQUOT && error != -ENOSPC)
        return error == -ERR_NO_BANK ? 0 : error;
    bill->op->refusal = error;
    return 0;
}

int charges_add(struct op *op, const Pb__Usage *before, const Pb__Usage *after)
{
    struct grants *grants = room_of(op->engine)->grants;
    int64_t reserved = usage_reserved_space(room_of(op->engine), after) -
                       usage_reserved_space(room_of(op->engine), before);
    charge(op, PB__CLAIM__KIND__SPACE, 0, reserved + reserved / RESERVED_OVERHEAD_SHARE);
    if (grants_any_quota(grants)) {
        charge_accounts(op, before, -1);
        charge_accounts(op, after, 1);
    }
    if (!op->charges)
        return 0;
    struct bill *bill = make_bill(op);
    if (grants_cover(grants, bill->claims, bill->count))
        return 0;
    return op->refusal ? op->refusal : op_wait_for(op, await_room, bill);
}

/* ---- Upkeep ---- */

/* Repair must not stop while the bank is away. */
int room_pledge(struct room *room, struct new_copies copies, struct pledge *pledge)
{
    copies.bytes += copies.bytes / RESERVED_OVERHEAD_SHARE;
    struct claim claim = {{PB__CLAIM__KIND__SPACE}, cell_cost(cell_of(room->engine), copies)};
    if (!claim.amount || grants_bank_is_away(room->grants))
        return 0;
    if (!grants_cover(room->grants, &claim, 1)) {
        int error =
            grants_await(room->grants, &claim, 1, true, env_after(room->env, UPKEEP_PATIENCE_NS));
        if (error)
            return error == -ERR_NO_BANK ? 0 : error == -ECANCELED ? error : -EAGAIN;
    }
    grants_pledge(room->grants, &claim, 1, pledge);
    return 0;
}

void room_redeem(struct room *room, struct pledge *pledge)
{
    grants_redeem(room->grants, pledge);
}

/* ---- Prepared transactions ---- */

static void drop_finished(struct room *room)
{
    for (GList *at = room->kept_charges.head, *next; at; at = next) {
        next = at->next;
        const struct kept_charge *kept = at->data;
        struct term *term = term_of(room->engine, kept->partition);
        if (term->number == kept->term && commits_is_prepared(term, kept->transaction))
            continue;
        g_free(at->data);
        g_queue_delete_link(&room->kept_charges, at);
    }
}

static void keep(void *argument)
{
    const struct bill *bill = argument;
    struct room *room = room_of(bill->op->engine);
    drop_finished(room);
    grants_spend(room->grants, bill->claims, bill->count);
    for (size_t i = 0; i < bill->count; i++) {
        struct kept_charge kept = {bill->op->partition, op_term(bill->op)->number,
                                   bill->transaction, bill->claims[i]};
        g_queue_push_tail(&room->kept_charges, g_memdup2(&kept, sizeof kept));
    }
}

void charges_keep_for(struct op *op, uint64_t transaction)
{
    if (!op->charges)
        return;
    struct bill *bill = make_bill(op);
    bill->transaction = transaction;
    op_on_submit(op, keep, bill);
}

int charges_count_kept(struct room *room, struct term *term, GTree *accounts)
{
    drop_finished(room);
    for (GList *at = room->kept_charges.head; at; at = at->next) {
        const struct kept_charge *kept = at->data;
        struct budget_key key = kept->claim.key;
        if (kept->partition != term->index || budget_is_space(key))
            continue;
        Pb__Account *sum = accounts_find_or_add(
            accounts, (Pb__Account__Kind)(key.kind % PB__CLAIM__KIND__TREE_FILES), key.id);
        *(key.kind < PB__CLAIM__KIND__TREE_FILES ? &sum->bytes : &sum->files) +=
            (int64_t)kept->claim.amount;
    }
    return commits_any_inherited(term) ? -EAGAIN : 0;
}
