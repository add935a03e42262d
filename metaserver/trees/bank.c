/*
 * For each budget:  counted + uncounted + held <= limit.
 *
 * Room that a holder no longer reports is taken to be spent. It stays *uncounted* until a count
 * that began afterwards has ended, which shows how much of it really was. A need that does not fit
 * has the spare room recalled and the budget counted, and is refused only if it still does not.
 *
 * No quota is given out before the books have it, so a new bank knows all that may be held.
 */
#include "metaserver/trees/bank.h"

#include <errno.h>

#include "format/room.h"
#include "metaserver/data/cells/cell.h"
#include "metaserver/trees/books.h"
#include "metaserver/trees/state.h"

#define GRACE_NS (GRANT_LIFE_NS + GRANT_LIFE_NS / 8) /* for clocks that drift */
/* More than can have been given out in the changes to the books that a power cut takes. */
#define UNBOOKED_BYTES (4 * GIB)
#define UNBOOKED_FILES 1048576
#define SILENCE_NS SECONDS(5) /* Holders report more often, even without quotas. */
#define NEW_TREES_MAX 32      /* that are looked up for one request */
#define SPARE_BYTES_MAX (256 * MIB)
#define SPARE_BYTES_MIN (16 * KIB)
#define SPARE_FILES_MAX 65536
#define TIGHT_NS SECONDS(2)          /* after a shortage, nothing is given out as spare */
#define RECOUNT_NS MILLISECONDS(250) /* while a need waits */
#define PATIENCE_NS SECONDS(10)      /* of a need, beyond a dead client's timeout */
#define RESERVED_FRESH_NS SECONDS(1)
#define CLAIM_MAX ((uint64_t)1 << 62)
#define HOLDERS_MAX 131072

/* Chunkservers' figures come with their heartbeats, and from cell to cell. */
#define FIGURES_LAG_NS MILLISECONDS(1500)
#define FIGURES_LAG_PER_SERVER_NS MILLISECONDS(65)
#define LAG_STEP_NS MILLISECONDS(100)
/* A removed file's last close is not heard of, so a shortage of space first lasts this long. */
#define SHORTAGE_DOUBT_NS MILLISECONDS(3500)
#define SHORTAGE_ENDS_NS SECONDS(10)

struct budget {
    struct budget_key key; /* first, as the key */
    uint64_t limit, counted, held;
    uint64_t uncounted, being_counted; /* the part of it from before the round under way */
    size_t holders;
    uint64_t booked; /* as used */
    bool has_count;
    bool in_doubt; /* more of it may have been given out than the books said */
    uint64_t tight_until_ns;
};

struct holder {
    uint64_t client, sequence, edition, heard_ns;
    uint64_t page; /* of the books, that has the last quota it was given */
    link_id link;  /* 0 while it is known from the books alone */
    bool is_server, waits;
    GTree *held; /* of struct claim */
};

/* Space that was written, but may not yet show in the chunkservers' figures. */
struct lagging {
    uint64_t bytes, until_ns;
};

struct bank {
    struct engine *engine;
    struct env *env;
    uint64_t term, edition; /* random; the edition is 0 until the quotas are loaded */
    uint64_t opened_ns;
    GTree *budgets, *holders;
    struct waitq heard;
    uint64_t swept_ns, awake_ns;

    GTree *changed_holders, *changed_budgets; /* their keys; since the last page of the books */
    uint64_t page, saved_page;                /* the one being filled, and the last replicated */
    uint64_t cut_epoch, booked_cut_epoch;
    struct turns saving;

    bool count_wanted, counting;
    uint64_t round_began_ns, count_began_ns; /* the latest round, and the last whole one */

    struct budget space; /* its limit is what is free, and what is counted is reserved */
    uint64_t total_bytes;
    GArray *lagging;
    uint64_t lagging_bytes;
    uint64_t freeing_until_ns, short_since_ns, short_until_ns;
};

static uint64_t less(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

static bool in_grace(const struct bank *bank)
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

/* NULL if nothing limits it. */
static struct budget *find_budget(struct bank *bank, struct budget_key key)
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
    if (budget->in_doubt && (in_grace(bank) || !bank->count_began_ns))
        return less(left / 2, is_of_files(budget) ? UNBOOKED_FILES : UNBOOKED_BYTES);
    return left;
}

static uint64_t used_of(const struct budget *budget)
{
    return budget && budget->has_count ? budget->counted + budget->uncounted : BOOKS_NO_ENTRY;
}

static void note_budget(struct bank *bank, struct budget_key key)
{
    const struct budget *budget = find_budget(bank, key);
    if (!budget || budget->booked != used_of(budget))
        g_tree_insert(bank->changed_budgets, g_memdup2(&key, sizeof key), NULL);
}

static void note_holder(struct bank *bank, uint64_t client)
{
    g_tree_insert(bank->changed_holders, g_memdup2(&client, sizeof client), NULL);
}

static void keep_counting(void *argument)
{
    struct bank *bank = argument;
    while (bank->count_wanted && !env_stopping(bank->env)) {
        bank->count_wanted = false;
        if (!errand_again(quotas_count(trees_of(bank->engine))))
            continue;
        bank->count_wanted = true;
        fiber_sleep(bank->env, RECOUNT_NS);
    }
    bank->counting = false;
}

static void want_count(struct bank *bank)
{
    bank->count_wanted = true;
    if (!bank->counting && !env_stopping(bank->env)) {
        bank->counting = true;
        fiber_spawn(bank->env, keep_counting, bank);
    }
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
    if (room.too_few && !in_grace(bank)) /* That is an outage, which a write waits out. */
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

static struct holder *add_holder(struct bank *bank, uint64_t client, bool is_server)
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

static void hold(struct holder *holder, struct budget *budget, uint64_t amount)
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
    hold(holder, budget, amount);
    if (!amount || budget == &bank->space)
        return;
    note_holder(bank, holder->client);
    holder->page = bank->page;
}

/* A client spends space by writing, and a server by reserving. */
static void take_back(struct bank *bank, const struct holder *holder, struct claim *held,
                      uint64_t amount)
{
    struct budget *budget = find_budget(bank, held->key);
    if (!amount)
        return;
    held->amount -= amount;
    budget->held -= amount;
    if (budget != &bank->space)
        note_holder(bank, holder->client);
    if (budget == &bank->space && !holder->is_server) {
        note_written(bank, amount);
        return;
    }
    budget->uncounted += amount;
    if (budget == &bank->space || env_now(bank->env) < budget->tight_until_ns)
        want_count(bank);
    note_budget(bank, budget->key);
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
        find_budget(bank, held->key)->holders--;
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
    hold(holder, budget, 0);
    struct claim *held = g_tree_lookup(holder->held, &budget->key);
    if (amount <= held->amount) {
        take_back(bank, holder, held, held->amount - amount);
        return true;
    }
    uint64_t more = amount - held->amount;
    bool from_before = in_grace(bank) && (budget->in_doubt || budget == &bank->space);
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
    struct budget *budget = find_budget(bank, budget_key_of(holding->held));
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

/* ---- The books ---- */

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
        struct budget *budget = find_budget(bank, *key);
        struct claim used = {*key, used_of(budget)};
        g_array_append_val(changes->used, used);
        if (budget)
            budget->booked = used.amount;
    }
    changes->cut_epoch =
        bank->count_began_ns && !in_grace(bank) ? bank->cut_epoch : bank->booked_cut_epoch;
    g_tree_remove_all(bank->changed_holders);
    g_tree_remove_all(bank->changed_budgets);
    bank->page++;
}

static int save_page(struct bank *bank)
{
    uint64_t term = bank->term, page = bank->page;
    g_auto(bank_books) changes = books_empty();
    turn_page(bank, &changes);
    int error = 0;
    if (changes.holders->len || changes.used->len || changes.cut_epoch != bank->booked_cut_epoch)
        error =
            books_save(bank->engine, term_of(bank->engine, CATALOG_PARTITION)->number, &changes);
    if (term != bank->term)
        return -ERR_NOT_PRIMARY;
    if (!error) {
        bank->saved_page = page;
        bank->booked_cut_epoch = changes.cut_epoch;
        return 0;
    }
    for (guint i = 0; i < changes.holders->len; i++)
        note_holder(bank, ((Pb__RoomHolder *)changes.holders->pdata[i])->client);
    for (guint i = 0; i < changes.used->len; i++)
        g_tree_insert(
            bank->changed_budgets,
            g_memdup2(&g_array_index(changes.used, struct claim, i).key, sizeof(struct budget_key)),
            NULL);
    return error;
}

/* Waits until the page is replicated. Those who wait meanwhile share the next one. */
static int await_page(struct bank *bank, uint64_t page)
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

static void take_over(struct bank *bank, const bank_books *books)
{
    bank->cut_epoch = map_partition(router_map(bank->engine->router), CATALOG_PARTITION)->cut_epoch;
    bank->booked_cut_epoch = books->cut_epoch;
    for (GTreeNode *at = g_tree_node_first(bank->budgets); at; at = g_tree_node_next(at))
        ((struct budget *)g_tree_node_value(at))->in_doubt = bank->cut_epoch != books->cut_epoch;
    for (guint i = 0; i < books->used->len; i++) {
        struct claim used = g_array_index(books->used, struct claim, i);
        struct budget *budget = find_budget(bank, used.key);
        if (budget) {
            budget->counted = budget->booked = MIN(used.amount, CLAIM_MAX);
            budget->has_count = true;
        }
        note_budget(bank, used.key);
    }
    for (guint i = 0; i < books->holders->len; i++) {
        const Pb__RoomHolder *entry = books->holders->pdata[i];
        struct holder *holder = add_holder(bank, entry->client, entry->is_server);
        for (size_t h = 0; h < entry->n_held; h++) {
            struct budget *budget = find_budget(bank, budget_key_of(entry->held[h]));
            if (budget)
                hold(holder, budget, entry->held[h]->amount);
            else
                note_holder(bank, entry->client);
        }
    }
}

/* ---- Keys for a subtree ---- */

static bool is_of_a_tree(struct budget_key key)
{
    return key.kind == PB__CLAIM__KIND__TREE_BYTES || key.kind == PB__CLAIM__KIND__TREE_FILES;
}

static bool lies_in(struct bank *bank, uint64_t ino, uint64_t tree)
{
    autofree_message(Pb__Inode) inode = NULL;
    return !errand_get_inode(bank->engine, ino, &inode) && inode_in_tree(inode, tree);
}

struct vetting {
    struct bank *bank;
    uint64_t client, tree;
    GTree *barred; /* of the request's struct budget_key */
    GTree *seen;
};

static void vet(const struct vetting *vetting, const Pb__Claim *claim)
{
    struct bank *bank = vetting->bank;
    struct budget_key key = budget_key_of(claim);
    const struct holder *holder = g_tree_lookup(bank->holders, &vetting->client);
    if (!is_of_a_tree(key) || key.id == ROOT_INO || key.id == vetting->tree ||
        (holder && g_tree_lookup(holder->held, &key)) || g_tree_lookup_node(vetting->seen, &key))
        return;
    bool looks = find_budget(bank, key) && g_tree_nnodes(vetting->seen) < NEW_TREES_MAX;
    if (looks)
        g_tree_insert(vetting->seen, g_memdup2(&key, sizeof key), NULL);
    if (!looks || !(lies_in(bank, vetting->tree, key.id) || lies_in(bank, key.id, vetting->tree)))
        g_tree_insert(vetting->barred, g_memdup2(&key, sizeof key), NULL);
}

/* Such a key may hold the quota only of trees around its own, or within. Its other writes wait for
 * their commits, which a metaserver pays for. Waits. */
static GTree *find_barred(struct bank *bank, const struct rpc_call *call)
{
    const Pb__RoomRequest *request = call->body;
    const Pb__NamedKey *key =
        call->key ? map_key(router_map(bank->engine->router), call->key) : NULL;
    g_autoptr(GTree) seen = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL);
    struct vetting vetting = {bank, request->client, key ? key->tree : 0,
                              g_tree_new_full(budget_keys_compare, NULL, g_free, NULL), seen};
    for (size_t i = 0; vetting.tree && i < request->n_holdings; i++)
        vet(&vetting, request->holdings[i]->held);
    for (size_t i = 0; vetting.tree && i < request->n_needs; i++)
        for (size_t c = 0; c < request->needs[i]->n_claims; c++)
            vet(&vetting, request->needs[i]->claims[c]);
    return vetting.barred;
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
    if (is_space ? amount > bank->total_bytes && !in_grace(bank) : amount > budget->limit)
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
        struct budget *budget = find_budget(bank, budget_key_of(need->claims[i]));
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
        struct budget *budget = find_budget(bank, budget_key_of(need->claims[i]));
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
        holder = add_holder(bank, request->client, call->role == ROLE_SERVER);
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
        struct budget *budget = find_budget(bank, budget_key_of(held));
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
    g_autoptr(GTree) barred = is_serving(bank) ? find_barred(bank, call) : NULL;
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
    return await_page(bank, holder->page) ? -EAGAIN : rpc_respond(call, &reply, NULL);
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
                note_holder(bank, holder->client);
        notify(bank, holder);
    }
    g_autoptr(GTree) ended = bank->budgets;
    bank->budgets = budgets;
    for (GTreeNode *at = g_tree_node_first(ended); at; at = g_tree_node_next(at))
        note_budget(bank, *(struct budget_key *)g_tree_node_key(at));
    if (changed)
        bank->edition = env_random(bank->env) | 1;
}

int bank_begin_count(struct bank *bank, GTree *quotas, uint64_t *term)
{
    *term = bank->term;
    bool is_new = !bank->edition;
    g_auto(bank_books) books = books_empty();
    int error = is_new ? books_load(bank->engine, &books) : 0;
    if (error || *term != bank->term)
        return error ? error : -EAGAIN;
    take_quotas(bank, quotas);
    if (is_new)
        take_over(bank, &books);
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
    note_budget(bank, budget->key);
}

void bank_end_count(struct bank *bank, uint64_t term, GTree *found, const Pb__Accounts *sums)
{
    if (term != bank->term || !found)
        return;
    for (GTreeNode *at = g_tree_node_first(found); at; at = g_tree_node_next(at)) {
        const Pb__Account *account = g_tree_node_value(at);
        take_count(bank, find_budget(bank, key_of_account(account, false)), account->bytes);
        take_count(bank, find_budget(bank, key_of_account(account, true)), account->files);
    }
    int64_t reserved = CLAMP(sums->reserved_bytes, 0, (int64_t)CLAIM_MAX);
    reserved += reserved / RESERVED_OVERHEAD_SHARE;
    note_written(bank, less(bank->space.counted, reserved)); /* or else given up */
    take_count(bank, &bank->space, reserved);
    measure_space(bank);
    bank->freeing_until_ns = env_after(bank->env, sums->freeing_ns);
    bank->count_began_ns = bank->round_began_ns;
    for (GTreeNode *at = g_tree_node_first(bank->holders); at; at = g_tree_node_next(at))
        if (((struct holder *)g_tree_node_value(at))->waits)
            notify(bank, g_tree_node_value(at));
    await_page(bank, bank->page); /* What it fails to save goes on the next page. */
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
