/*
 * For each budget:  counted + uncounted + held <= limit.
 *
 * Room that a holder no longer reports is taken to be spent. It stays *uncounted* until a count
 * that began afterwards has ended, which shows how much of it really was. A need that does not fit
 * has the spare room recalled and the budget counted, and is refused only if it still does not.
 *
 * No quota is given out before the books have it, so a new bank knows all that may be held.
 */
#include "metaserver/room/bank.h"

#define GRACE_NS (GRANT_LIFE_NS + GRANT_LIFE_NS / 8) /* for clocks that drift */
/* More than can have been given out in the changes to the books that a power cut takes. */
#define UNBOOKED_BYTES (4 * GIB)
#define UNBOOKED_FILES 1048576
#define SILENCE_NS SECONDS(5) /* Holders report more often, even without quotas. */
#define SPARE_BYTES_MAX (256 * MIB)
#define SPARE_BYTES_MIN (16 * KIB)
#define SPARE_FILES_MAX 65536
#define TIGHT_NS SECONDS(2)          /* after a shortage, nothing is given out as spare */
#define RECOUNT_NS MILLISECONDS(250) /* while a need waits */
#define PATIENCE_NS SECONDS(10)      /* of a need, beyond a dead client's timeout */
#define RESERVED_FRESH_NS SECONDS(1)
#define HOLDERS_MAX 131072

/* Chunkservers' figures come with their heartbeats, and from cell to cell. */
#define FIGURES_LAG_NS MILLISECONDS(1500)
#define FIGURES_LAG_PER_SERVER_NS MILLISECONDS(65)
#define LAG_STEP_NS MILLISECONDS(100)
/* A removed file's last close is not heard of, so a shortage of space first lasts this long. */
#define SHORTAGE_DOUBT_NS MILLISECONDS(3500)
#define SHORTAGE_ENDS_NS SECONDS(10)

/* Space that was written, but may not yet show in the chunkservers' figures. */
struct lagging {
    uint64_t bytes, until_ns;
};

static uint64_t less(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

bool bank_in_grace(const struct bank *bank)
{
    return env_now(bank->env) - bank->opened_ns < GRACE_NS;
}

static uint64_t figures_lag_ns(const struct bank *bank)
{
    return FIGURES_LAG_NS +
           FIGURES_LAG_PER_SERVER_NS * router_map(bank->engine->router)->pb->n_metaservers;
}

/* What was written under the last bank may not yet show in the figures. */
static bool space_is_in_doubt(const struct bank *bank)
{
    return env_now(bank->env) - bank->opened_ns < figures_lag_ns(bank);
}

static void notify(struct bank *bank, const struct holder *holder)
{
    if (holder->link)
        rpc_notify(bank->engine->rpc, holder->link,
                   &(struct rpc_request){.method = &method_room_changed});
}

/* ---- Budgets ---- */

struct budget *bank_find_budget(struct bank *bank, struct budget_key key)
{
    if (budget_is_space(key))
        return key.id ? NULL : &bank->space;
    return g_tree_lookup(bank->budgets, &key);
}

static bool is_of_files(const struct budget *budget)
{
    return budget->key.kind >= PB__CLAIM__KIND__TREE_FILES && !budget_is_space(budget->key);
}

static uint64_t room_left(const struct bank *bank, const struct budget *budget)
{
    uint64_t left =
        less(less(less(budget->limit, budget->counted), budget->uncounted), budget->held);
    if (budget == &bank->space) {
        left = less(left, bank->lagging_bytes);
        return space_is_in_doubt(bank) ? less(left / 2, UNBOOKED_BYTES) : left;
    }
    if (!budget->has_count)
        return 0;
    if (budget->in_doubt && (bank_in_grace(bank) || !bank->count_began_ns))
        return less(left / 2, is_of_files(budget) ? UNBOOKED_FILES : UNBOOKED_BYTES);
    return left;
}

static void want_count(struct bank *bank)
{
    task_schedule_in(room_of(bank->engine)->count, CATALOG_PARTITION, 0);
}

/* ---- Space ---- */

static void note_written(struct bank *bank, uint64_t bytes)
{
    uint64_t until_ns = env_after(bank->env, figures_lag_ns(bank));
    GArray *all = bank->lagging;
    if (!all->len || g_array_index(all, struct lagging, all->len - 1).until_ns < until_ns)
        g_array_append_val(all, ((struct lagging){0, until_ns + LAG_STEP_NS}));
    g_array_index(all, struct lagging, all->len - 1).bytes += bytes;
    bank->lagging_bytes += bytes;
}

static void measure_space(struct bank *bank)
{
    uint64_t now_ns = env_now(bank->env);
    while (bank->lagging->len &&
           g_array_index(bank->lagging, struct lagging, 0).until_ns <= now_ns) {
        bank->lagging_bytes -= g_array_index(bank->lagging, struct lagging, 0).bytes;
        g_array_remove_index(bank->lagging, 0);
    }
    struct cell_room room = cell_room(cell_of(bank->engine));
    bank->total_bytes = room.total_bytes;
    bank->space.limit = room.free_bytes;
    if (room.too_few && !bank_in_grace(bank)) /* That is an outage, which a write waits out. */
        bank->total_bytes = bank->space.limit = CLAIM_MAX;
}

/* May space yet come back? */
static bool space_is_coming(struct bank *bank)
{
    uint64_t now_ns = env_now(bank->env);
    if (now_ns >= bank->short_until_ns)
        bank->short_since_ns = now_ns;
    bank->short_until_ns = now_ns + SHORTAGE_ENDS_NS;
    return now_ns < bank->freeing_until_ns || now_ns - bank->short_since_ns < SHORTAGE_DOUBT_NS;
}

/* ---- Holders ---- */

static void holder_free(void *argument)
{
    struct holder *holder = argument;
    g_tree_unref(holder->held);
    g_free(holder);
}

struct holder *bank_add_holder(struct bank *bank, uint64_t client, bool is_server)
{
    struct holder *holder = g_new(struct holder, 1);
    *holder = (struct holder){
        .client = client,
        .heard_ns = env_now(bank->env),
        .is_server = is_server,
        .held = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL),
    };
    g_tree_insert(bank->holders, holder, holder);
    return holder;
}

static uint64_t held_by(const struct holder *holder, const struct budget *budget)
{
    const struct claim *held = g_tree_lookup(holder->held, &budget->key);
    return held ? held->amount : 0;
}

void bank_hold(struct holder *holder, struct budget *budget, uint64_t amount)
{
    struct claim *held = g_tree_lookup(holder->held, &budget->key);
    if (!held) {
        held = g_new(struct claim, 1);
        *held = (struct claim){budget->key};
        g_tree_insert(holder->held, held, held);
        budget->holders++;
    }
    held->amount += amount;
    budget->held += amount;
}

static void give(struct bank *bank, struct holder *holder, struct budget *budget, uint64_t amount)
{
    bank_hold(holder, budget, amount);
    if (!amount || budget == &bank->space)
        return;
    books_note_holder(bank, holder->client);
    holder->page = bank->page;
}

/* A client spends space by writing, and a server by reserving or by upkeep: a count tells which. */
static void take_back(struct bank *bank, const struct holder *holder, struct claim *held,
                      uint64_t amount)
{
    struct budget *budget = bank_find_budget(bank, held->key);
    if (!amount)
        return;
    held->amount -= amount;
    budget->held -= amount;
    if (budget != &bank->space)
        books_note_holder(bank, holder->client);
    if (budget == &bank->space && !holder->is_server) {
        note_written(bank, amount);
        return;
    }
    budget->uncounted += amount;
    if (budget == &bank->space || env_now(bank->env) < budget->tight_until_ns)
        want_count(bank);
    books_note_budget(bank, budget->key);
}

/* Takes back the holdings that are not among `kept`, which may be NULL. */
static void close_holdings(struct bank *bank, struct holder *holder, GTree *kept)
{
    g_autoptr(GPtrArray) closed = g_ptr_array_new();
    for (GTreeNode *at = g_tree_node_first(holder->held); at; at = g_tree_node_next(at))
        if (!kept || !g_tree_lookup(kept, g_tree_node_key(at)))
            g_ptr_array_add(closed, g_tree_node_value(at));
    for (guint i = 0; i < closed->len; i++) {
        struct claim *held = closed->pdata[i];
        take_back(bank, holder, held, held->amount);
        bank_find_budget(bank, held->key)->holders--;
        g_tree_remove(holder->held, held);
    }
}

/* A server has nothing pledged, so its room is free as soon as it may no longer use it. Nobody
 * is held to be silent for a time in which the bank did not listen. */
static void drop_silent_holders(struct bank *bank)
{
    uint64_t now_ns = env_now(bank->env);
    if (now_ns - bank->swept_ns < RECOUNT_NS)
        return;
    uint64_t least_ns = g_tree_nnodes(bank->budgets) ? GRACE_NS : SILENCE_NS;
    if (now_ns - bank->swept_ns > least_ns)
        bank->awake_ns = now_ns;
    bank->swept_ns = now_ns;
    uint64_t timeout_ns = MAX(bank->engine->config->client_timeout_ns, least_ns);
    g_autoptr(GPtrArray) silent = g_ptr_array_new();
    for (GTreeNode *at = g_tree_node_first(bank->holders); at; at = g_tree_node_next(at)) {
        struct holder *holder = g_tree_node_value(at);
        if (now_ns - MAX(holder->heard_ns, bank->awake_ns) >
            (holder->is_server ? least_ns : timeout_ns))
            g_ptr_array_add(silent, holder);
    }
    for (guint i = 0; i < silent->len; i++) {
        close_holdings(bank, silent->pdata[i], NULL);
        g_tree_remove(bank->holders, silent->pdata[i]);
    }
}

/* Returns false if the holder claims room that is no longer to be had. */
static bool take_holding(struct bank *bank, struct holder *holder, struct budget *budget,
                         uint64_t amount)
{
    bank_hold(holder, budget, 0);
    struct claim *held = g_tree_lookup(holder->held, &budget->key);
    if (amount <= held->amount) {
        take_back(bank, holder, held, held->amount - amount);
        return true;
    }
    uint64_t more = amount - held->amount;
    bool from_before = bank_in_grace(bank) && (budget->in_doubt || budget == &bank->space);
    if (more > CLAIM_MAX / HOLDERS_MAX || (!from_before && more > room_left(bank, budget)))
        return false;
    give(bank, holder, budget, more);
    return true;
}

/* All spare room together is less than half of what is left. */
static uint64_t most_spare(const struct bank *bank, const struct holder *holder,
                           const struct budget *budget)
{
    if (env_now(bank->env) < budget->tight_until_ns ||
        budget->counted + budget->held > budget->limit)
        return 0;
    uint64_t share =
        (room_left(bank, budget) + held_by(holder, budget)) / (2 * budget->holders + 6);
    if (is_of_files(budget))
        return MIN(share, SPARE_FILES_MAX);
    return share < SPARE_BYTES_MIN ? 0 : MIN(share, SPARE_BYTES_MAX);
}

static void top_up(struct bank *bank, struct holder *holder, const Pb__Holding *holding,
                   Pb__Grant *grant)
{
    struct budget *budget = bank_find_budget(bank, budget_key_of(holding->held));
    grant->unlimited = !budget;
    if (!budget || grant->forfeit)
        return;
    if (budget == &bank->space && space_is_in_doubt(bank) && !room_left(bank, budget)) {
        grant->most_spare = holding->spare; /* The last bank's grant stands. */
        return;
    }
    grant->most_spare = most_spare(bank, holder, budget);
    if (holding->spare > grant->most_spare / 2) { /* so that a falling share is no news each time */
        grant->most_spare += grant->most_spare / 4;
        return;
    }
    grant->added = MIN(grant->most_spare - holding->spare, room_left(bank, budget));
    give(bank, holder, budget, grant->added);
}

/* ---- Needs ---- */

static void recall(struct bank *bank, struct budget *budget)
{
    bool is_news = env_now(bank->env) >= budget->tight_until_ns;
    budget->tight_until_ns = env_after(bank->env, TIGHT_NS);
    for (GTreeNode *at = g_tree_node_first(bank->holders); at && is_news; at = g_tree_node_next(at))
        if (held_by(g_tree_node_value(at), budget))
            notify(bank, g_tree_node_value(at));
}

/* For a claim that does not fit now. Gives EAGAIN, or the refusal. */
static uint32_t judge_shortage(struct bank *bank, struct budget *budget, uint64_t amount,
                               uint64_t since_ns)
{
    bool is_space = budget == &bank->space;
    uint32_t refusal = is_space ? ENOSPC : EDQUOT;
    uint64_t now_ns = env_now(bank->env);
    if (is_space ? amount > bank->total_bytes && !bank_in_grace(bank) : amount > budget->limit)
        return refusal;
    bool coming = is_space && space_is_coming(bank);
    bool is_counted = bank->count_began_ns >= since_ns;
    bool may_fit = amount <= less(budget->limit, budget->counted);
    bool too_long = now_ns - since_ns > bank->engine->config->client_timeout_ns + PATIENCE_NS;
    if (((is_counted && !may_fit && !coming) || too_long) && (is_counted || is_space))
        return refusal;
    if (may_fit)
        recall(bank, budget);
    if (bank->round_began_ns < since_ns || now_ns - bank->round_began_ns >= RECOUNT_NS)
        want_count(bank);
    return EAGAIN;
}

static void judge(struct bank *bank, struct holder *holder, const Pb__Need *need, bool same_term,
                  GTree *barred, Pb__Verdict *verdict)
{
    uint64_t now_ns = env_now(bank->env);
    verdict->since_ns = same_term && need->since_ns ? MIN(need->since_ns, now_ns) : now_ns;
    for (size_t i = 0; i < need->n_claims && (!verdict->error || verdict->error == EAGAIN); i++) {
        struct budget *budget = bank_find_budget(bank, budget_key_of(need->claims[i]));
        uint64_t amount = need->claims[i]->amount;
        if (budget && g_tree_lookup_node(barred, &budget->key))
            verdict->error = EDQUOT;
        else if (budget && amount > room_left(bank, budget))
            verdict->error = need->insists || budget == &bank->space
                                 ? judge_shortage(bank, budget, amount, verdict->since_ns)
                                 : EDQUOT;
    }
    holder->waits |= verdict->error == EAGAIN;
    for (size_t i = 0; i < need->n_claims && !verdict->error; i++) {
        struct budget *budget = bank_find_budget(bank, budget_key_of(need->claims[i]));
        if (budget)
            give(bank, holder, budget, MIN(need->claims[i]->amount, room_left(bank, budget)));
    }
}

/* ---- Requests ---- */

static bool is_serving(const struct bank *bank)
{
    struct engine *engine = bank->engine;
    const struct term *term = bank->edition ? term_of(engine, CATALOG_PARTITION) : NULL;
    return term && term->open && replication_lease_end_ns(engine->replication) > env_now(bank->env);
}

static bool is_well_formed(const Pb__RoomRequest *request)
{
    bool good =
        request->client && request->n_holdings <= HOLDINGS_MAX && request->n_needs <= NEEDS_MAX;
    for (size_t i = 0; i < request->n_holdings && good; i++)
        good = request->holdings[i]->held != NULL;
    return good;
}

static struct holder *hear_holder(struct bank *bank, const struct rpc_call *call)
{
    const Pb__RoomRequest *request = call->body;
    struct holder *holder = g_tree_lookup(bank->holders, &request->client);
    if (!holder)
        holder = bank_add_holder(bank, request->client, call->role == ROLE_SERVER);
    if (request->sequence <= holder->sequence)
        return NULL;
    holder->sequence = request->sequence;
    holder->edition = request->leaving ? bank->edition : request->edition;
    holder->heard_ns = env_now(bank->env);
    holder->link = call->link;
    holder->waits = false;
    waitq_wake_all(&bank->heard);
    return holder;
}

static void take_holdings(struct bank *bank, struct holder *holder, const Pb__RoomRequest *request,
                          GTree *barred, Pb__Grant *grants)
{
    g_autoptr(GTree) listed = g_tree_new_with_data(budget_keys_compare, NULL);
    for (size_t i = 0; i < request->n_holdings; i++) {
        const Pb__Claim *held = request->holdings[i]->held;
        struct budget *budget = bank_find_budget(bank, budget_key_of(held));
        pb__grant__init(&grants[i]);
        if (!budget || (grants[i].forfeit = g_tree_lookup_node(barred, &budget->key) != NULL))
            continue;
        grants[i].forfeit = !take_holding(bank, holder, budget, held->amount);
        g_tree_insert(listed, budget, budget);
    }
    close_holdings(bank, holder, listed);
}

static int serve_room(void *context, struct rpc_call *call)
{
    struct bank *bank = context;
    const Pb__RoomRequest *request = call->body;
    if (!is_well_formed(request))
        return rpc_refuse(call, -EINVAL, "the request for room is malformed or too long");
    g_autoptr(GTree) barred = is_serving(bank) ? subtrees_find_barred(bank, call) : NULL;
    if (!barred || !is_serving(bank))
        return -EAGAIN;
    drop_silent_holders(bank);
    measure_space(bank);
    if (g_tree_nnodes(bank->holders) >= HOLDERS_MAX &&
        !g_tree_lookup(bank->holders, &request->client))
        return rpc_refuse(call, -ERR_OVERLOADED, "the server has too many clients");
    struct holder *holder = hear_holder(bank, call);
    if (!holder)
        return -ERR_SUPERSEDED;

    g_autofree Pb__Grant *grants = g_new(Pb__Grant, request->n_holdings + 1);
    g_autofree Pb__Grant **grant_list = g_new(Pb__Grant *, request->n_holdings + 1);
    Pb__Verdict verdicts[NEEDS_MAX], *verdict_list[NEEDS_MAX];
    take_holdings(bank, holder, request, barred, grants);
    for (size_t i = 0; i < request->n_needs; i++) {
        pb__verdict__init(verdict_list[i] = &verdicts[i]);
        judge(bank, holder, request->needs[i], request->term == bank->term, barred, &verdicts[i]);
    }
    for (size_t i = 0; i < request->n_holdings; i++)
        top_up(bank, holder, request->holdings[i], grant_list[i] = &grants[i]);

    Pb__RoomReply reply = PB__ROOM_REPLY__INIT;
    reply.term = bank->term;
    reply.edition = bank->edition;
    reply.any_quota = g_tree_nnodes(bank->budgets) > 0;
    reply.grants = grant_list;
    reply.n_grants = request->n_holdings;
    reply.verdicts = verdict_list;
    reply.n_verdicts = request->n_needs;
    return books_await_page(bank, holder->page) ? -EAGAIN : rpc_respond(call, &reply, NULL);
}

/* ---- Counts ---- */

static struct budget_key key_of_account(const Pb__Account *account, bool files)
{
    return (struct budget_key){account->kind + (files ? PB__CLAIM__KIND__TREE_FILES : 0),
                               account->id};
}

/* Moves the budget from the bank's table to `budgets`, or makes it. Returns whether it is news. */
static bool carry_over(struct bank *bank, GTree *budgets, struct budget_key key, uint64_t limit)
{
    if (!limit)
        return false;
    struct budget *budget = g_tree_lookup(bank->budgets, &key);
    bool is_news = !budget || budget->limit != limit_amount(limit);
    g_tree_steal(bank->budgets, &key);
    if (!budget) {
        budget = g_new(struct budget, 1);
        *budget = (struct budget){.key = key, .booked = BOOKS_NO_ENTRY};
    }
    budget->limit = limit_amount(limit);
    budget->being_counted = budget->uncounted;
    g_tree_insert(budgets, budget, budget);
    return is_news;
}

static void take_quotas(struct bank *bank, GTree *quotas)
{
    GTree *budgets = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL);
    bool changed = !bank->edition;
    for (GTreeNode *at = g_tree_node_first(quotas); at; at = g_tree_node_next(at)) {
        const Pb__Account *quota = g_tree_node_value(at);
        changed |= carry_over(bank, budgets, key_of_account(quota, false), quota->bytes_limit);
        changed |= carry_over(bank, budgets, key_of_account(quota, true), quota->files_limit);
    }
    changed |= g_tree_nnodes(bank->budgets) > 0;
    for (GTreeNode *at = g_tree_node_first(bank->holders); at && changed;
         at = g_tree_node_next(at)) {
        struct holder *holder = g_tree_node_value(at);
        for (GTreeNode *gone = g_tree_node_first(bank->budgets); gone;
             gone = g_tree_node_next(gone))
            if (g_tree_remove(holder->held, g_tree_node_key(gone)))
                books_note_holder(bank, holder->client);
        notify(bank, holder);
    }
    g_autoptr(GTree) ended = bank->budgets;
    bank->budgets = budgets;
    for (GTreeNode *at = g_tree_node_first(ended); at; at = g_tree_node_next(at))
        books_note_budget(bank, *(struct budget_key *)g_tree_node_key(at));
    if (changed)
        bank->edition = env_random(bank->env) | 1;
}

int bank_begin_count(struct bank *bank, GTree *quotas, uint64_t *term)
{
    *term = bank->term;
    bool is_new = !bank->edition;
    g_auto(bank_books) books = books_empty();
    int error = is_new ? op_run(bank->engine, CATALOG_PARTITION, books_load, &books) : 0;
    if (error || *term != bank->term)
        return error ? error : -EAGAIN;
    take_quotas(bank, quotas);
    if (is_new)
        books_take_over(bank, &books);
    bank->space.being_counted = bank->space.uncounted;
    bank->round_began_ns = env_now(bank->env);
    return 0;
}

static void take_count(struct bank *bank, struct budget *budget, int64_t counted)
{
    if (!budget)
        return;
    budget->counted = MAX(counted, 0);
    budget->uncounted -= budget->being_counted;
    budget->being_counted = 0;
    budget->has_count = true;
    books_note_budget(bank, budget->key);
}

void bank_end_count(struct bank *bank, uint64_t term, GTree *found, const Pb__Accounts *sums)
{
    if (term != bank->term || !found)
        return;
    for (GTreeNode *at = g_tree_node_first(found); at; at = g_tree_node_next(at)) {
        const Pb__Account *account = g_tree_node_value(at);
        take_count(bank, bank_find_budget(bank, key_of_account(account, false)), account->bytes);
        take_count(bank, bank_find_budget(bank, key_of_account(account, true)), account->files);
    }
    int64_t reserved = CLAMP(sums->reserved_bytes, 0, (int64_t)CLAIM_MAX);
    reserved += reserved / RESERVED_OVERHEAD_SHARE;
    /* What was reserved or spent by servers, and is not reserved now, was written or given up. */
    note_written(bank, less(bank->space.counted + bank->space.being_counted, reserved));
    take_count(bank, &bank->space, reserved);
    measure_space(bank);
    bank->freeing_until_ns = env_after(bank->env, sums->freeing_ns);
    bank->count_began_ns = bank->round_began_ns;
    for (GTreeNode *at = g_tree_node_first(bank->holders); at; at = g_tree_node_next(at))
        if (((struct holder *)g_tree_node_value(at))->waits)
            notify(bank, g_tree_node_value(at));
    books_await_page(bank, bank->page); /* What it fails to save goes on the next page. */
}

static bool all_have_heard(struct bank *bank)
{
    for (GTreeNode *at = g_tree_node_first(bank->holders); at; at = g_tree_node_next(at)) {
        const struct holder *holder = g_tree_node_value(at);
        if (holder->edition != bank->edition && g_tree_nnodes(holder->held) + holder->is_server &&
            env_now(bank->env) - holder->heard_ns < 2 * GRACE_NS)
            return false;
    }
    return true;
}

int bank_await_holders(struct bank *bank)
{
    uint64_t deadline_ns = env_after(bank->env, GRACE_NS);
    int error = 0;
    while (!error && !all_have_heard(bank))
        error = waitq_wait(bank->env, &bank->heard, deadline_ns);
    return error == -ETIMEDOUT ? 0 : error;
}

uint64_t bank_reserved_bytes(struct bank *bank)
{
    if (!is_serving(bank))
        return 0;
    if (bank->space.counted && env_now(bank->env) - bank->round_began_ns >= RESERVED_FRESH_NS)
        want_count(bank);
    return bank->space.counted;
}

/* ---- The bank ---- */

void bank_open(struct bank *bank)
{
    g_tree_remove_all(bank->holders);
    g_tree_remove_all(bank->budgets);
    g_tree_remove_all(bank->changed_holders);
    g_tree_remove_all(bank->changed_budgets);
    g_array_set_size(bank->lagging, 0);
    bank->space = (struct budget){.key.kind = PB__CLAIM__KIND__SPACE, .has_count = true};
    bank->term = env_random(bank->env) | 1;
    bank->edition = bank->lagging_bytes = bank->count_began_ns = 0;
    bank->opened_ns = env_now(bank->env);
    want_count(bank);
}

struct bank *bank_create(struct engine *engine)
{
    struct bank *bank = g_new(struct bank, 1);
    *bank = (struct bank){
        .engine = engine,
        .env = engine->env,
        .budgets = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL),
        .holders = g_tree_new_full(compare_numbers, NULL, holder_free, NULL),
        .changed_holders = g_tree_new_full(compare_numbers, NULL, g_free, NULL),
        .changed_budgets = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL),
        .page = 1,
        .lagging = g_array_new(FALSE, FALSE, sizeof(struct lagging)),
    };
    rpc_serve(engine->rpc, &method_room, serve_room, bank);
    return bank;
}

void bank_destroy(struct bank *bank)
{
    g_tree_unref(bank->holders);
    g_tree_unref(bank->budgets);
    g_tree_unref(bank->changed_holders);
    g_tree_unref(bank->changed_budgets);
    g_array_unref(bank->lagging);
    g_free(bank);
}
