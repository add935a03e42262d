#include "client/room/grants.h"

#include <errno.h>

#include "format/ids.h"

#define RENEW_NS SECONDS(1)
#define RENEW_WITHOUT_QUOTAS_NS SECONDS(4)
#define POLL_NS MILLISECONDS(200) /* for a verdict, should the bank's notice be lost */
#define RETRY_NS MILLISECONDS(20)
#define AWAY_NS SECONDS(3)
#define STALL_NS MILLISECONDS(100)
#define LEAVE_TIMEOUT_NS MILLISECONDS(500)
#define KEPT_NS SECONDS(600) /* unused, a holding is given back */
#define KEPT_AMONG_MANY_NS SECONDS(10)
#define MANY_HOLDINGS 256
#define SCARCE_SPARE_BYTES (32 * MIB)

struct holding {
    struct budget_key key; /* first, as the key */
    bool known, unlimited;
    uint64_t spare, pledged;
    uint64_t low; /* with less spare than this, more is asked for */
    uint64_t used_ns;
    unsigned users; /* pledges and waiters */
};

struct waiter {
    uint64_t ticket;
    const struct claim *claims;
    size_t count;
    bool insists;
    uint64_t since_ns;
    int result; /* -EAGAIN until the verdict. With 0, its claims count as pledged */
    struct waitq decided;
};

struct grants {
    struct env *env;
    struct rpc *rpc;
    struct router *router;
    void (*hurry)(void *context);
    void *context;

    GTree *holdings;
    GQueue waiters, pledges; /* the oldest first */
    uint64_t last_ticket, sequence, forfeits;

    uint64_t term, edition;
    uint64_t asked_ns; /* when the last request that was answered was sent */
    uint64_t away_ns;  /* while requests fail: from when the bank counts as away; else 0 */
    bool any_quota, no_bank, scarce, away;

    bool started, reporting, permanent, left;
    bool due; /* there is news for the bank */
    struct waitq wake;
};

static void keep_reporting(void *argument);

static void report_soon(struct grants *grants)
{
    grants->due = true;
    waitq_wake_all(&grants->wake);
    if (!grants->reporting && !grants->left && !env_stopping(grants->env)) {
        grants->reporting = true;
        fiber_spawn(grants->env, keep_reporting, grants);
    }
}

static struct holding *find_holding(const struct grants *grants, struct budget_key key)
{
    return g_tree_lookup(grants->holdings, &key);
}

static struct holding *use_holding(struct grants *grants, struct budget_key key)
{
    struct holding *holding = find_holding(grants, key);
    if (!holding) {
        holding = g_new(struct holding, 1);
        *holding = (struct holding){.key = key};
        g_tree_insert(grants->holdings, holding, holding);
        report_soon(grants);
    }
    holding->used_ns = env_now(grants->env);
    return holding;
}

static bool heard_within(const struct grants *grants, uint64_t time_ns)
{
    return grants->term && env_now(grants->env) - grants->asked_ns < time_ns;
}

/* ---- Reporting ---- */

static void drop_unused(struct grants *grants)
{
    uint64_t kept_ns =
        g_tree_nnodes(grants->holdings) > MANY_HOLDINGS ? KEPT_AMONG_MANY_NS : KEPT_NS;
    g_autoptr(GPtrArray) unused = g_ptr_array_new();
    for (GTreeNode *at = g_tree_node_first(grants->holdings); at; at = g_tree_node_next(at)) {
        struct holding *holding = g_tree_node_value(at);
        if (!holding->users && env_now(grants->env) - holding->used_ns > kept_ns)
            g_ptr_array_add(unused, holding);
    }
    for (guint i = 0; i < unused->len; i++)
        g_tree_remove(grants->holdings, unused->pdata[i]);
}

static void *allocate(GPtrArray *memory, size_t size)
{
    g_ptr_array_add(memory, g_malloc0(size + 1));
    return memory->pdata[memory->len - 1];
}

static Pb__Claim *encode_claim(GPtrArray *memory, struct claim claim)
{
    Pb__Claim *encoded = allocate(memory, sizeof *encoded);
    *encoded = claim_encode(claim);
    return encoded;
}

static void list_holdings(const struct grants *grants, GPtrArray *memory, Pb__RoomRequest *request)
{
    request->holdings = allocate(memory, g_tree_nnodes(grants->holdings) * sizeof(void *));
    for (GTreeNode *at = g_tree_node_first(grants->holdings);
         at && request->n_holdings < HOLDINGS_MAX; at = g_tree_node_next(at)) {
        const struct holding *holding = g_tree_node_value(at);
        Pb__Holding *encoded = allocate(memory, sizeof *encoded);
        pb__holding__init(encoded);
        encoded->held =
            encode_claim(memory, (struct claim){holding->key, holding->spare + holding->pledged});
        encoded->spare = holding->spare;
        request->holdings[request->n_holdings++] = encoded;
    }
}

static void list_needs(const struct grants *grants, GPtrArray *memory, Pb__RoomRequest *request,
                       uint64_t tickets[NEEDS_MAX])
{
    request->needs = allocate(memory, grants->waiters.length * sizeof(void *));
    for (GList *at = grants->waiters.head; at && request->n_needs < NEEDS_MAX; at = at->next) {
        const struct waiter *waiter = at->data;
        Pb__Need *need = allocate(memory, sizeof *need);
        pb__need__init(need);
        need->claims = allocate(memory, waiter->count * sizeof(void *));
        for (size_t i = 0; i < waiter->count; i++)
            need->claims[need->n_claims++] = encode_claim(memory, waiter->claims[i]);
        need->insists = waiter->insists;
        need->since_ns = waiter->since_ns;
        tickets[request->n_needs] = waiter->ticket;
        request->needs[request->n_needs++] = need;
    }
}

/* 0 while there is none. */
static link_id link_to_bank(const struct grants *grants)
{
    const struct map *map = router_map(grants->router);
    const Pb__Metaserver *primary = map ? map_primary(map, id_partition(ROOT_INO)) : NULL;
    return primary ? rpc_dial(grants->rpc, primary->address, LANE_CONTROL) : 0;
}

struct bank_call {
    struct grants *grants;
    link_id link;
};

static int check_bank(void *context)
{
    const struct bank_call *call = context;
    if (call->link != link_to_bank(call->grants))
        return -ETIMEDOUT;
    router_refresh(call->grants->router);
    return 0;
}

static int call_bank(struct grants *grants, Pb__RoomRequest *body, uint64_t deadline_ns,
                     rpc_reply *reply)
{
    link_id link = link_to_bank(grants);
    if (!link)
        return -EAGAIN;
    body->client = router_client_id(grants->router);
    body->sequence = ++grants->sequence;
    struct bank_call call = {grants, link};
    struct rpc_patience patience = {RPC_GAP_NS, .check_ns = STALL_NS, check_bank, &call};
    return rpc_call_patiently(grants->rpc, link, &(struct rpc_request){&method_room, body},
                              &patience, deadline_ns, reply);
}

/* Returns whether the bank waits for what is pledged. */
static bool take_grant(struct grants *grants, struct holding *holding, const Pb__Grant *grant)
{
    uint64_t spare = (grant->forfeit ? 0 : holding->spare) + grant->added;
    if (budget_is_space(holding->key))
        grants->scarce = grant->most_spare < SCARCE_SPARE_BYTES;
    holding->known = true;
    holding->unlimited = grant->unlimited;
    holding->spare = MIN(spare, grant->most_spare);
    holding->low = MIN(holding->spare, grant->most_spare / 3);
    grants->forfeits += grant->forfeit && holding->pledged && !budget_is_space(holding->key);
    grants->due |= holding->spare < spare;
    return !grant->most_spare && holding->pledged;
}

static void decide(struct grants *grants, GList *link, int result)
{
    struct waiter *waiter = link->data;
    for (size_t i = 0; i < waiter->count && !result; i++)
        find_holding(grants, waiter->claims[i].key)->pledged += waiter->claims[i].amount;
    waiter->result = result;
    waitq_wake_all(&waiter->decided);
    g_queue_delete_link(&grants->waiters, link);
}

static void take_verdict(struct grants *grants, uint64_t ticket, const Pb__Verdict *verdict)
{
    for (GList *at = grants->waiters.head; at; at = at->next) {
        struct waiter *waiter = at->data;
        if (waiter->ticket != ticket)
            continue;
        waiter->since_ns = verdict->since_ns;
        if (!verdict->error || verdict->error == EDQUOT || verdict->error == ENOSPC)
            decide(grants, at, -(int)verdict->error);
        return;
    }
}

static int take_reply(struct grants *grants, const Pb__RoomRequest *request,
                      const uint64_t *tickets, const Pb__RoomReply *reply)
{
    if (!reply->term || reply->n_grants != request->n_holdings ||
        reply->n_verdicts != request->n_needs)
        return -EPROTO;
    bool awaited = reply->edition != grants->edition;
    grants->due |= awaited && !grants->pledges.length;
    for (GList *at = grants->waiters.head; at && reply->term != grants->term; at = at->next)
        ((struct waiter *)at->data)->since_ns = 0;
    grants->term = reply->term;
    grants->edition = reply->edition;
    grants->any_quota = reply->any_quota;
    grants->no_bank = false;
    for (size_t i = 0; i < reply->n_grants; i++)
        awaited |=
            take_grant(grants, find_holding(grants, budget_key_of(request->holdings[i]->held)),
                       reply->grants[i]);
    for (size_t i = 0; i < reply->n_verdicts; i++)
        take_verdict(grants, tickets[i], reply->verdicts[i]);
    if (awaited && grants->hurry)
        grants->hurry(grants->context);
    return 0;
}

static int report(struct grants *grants)
{
    g_autoptr(GPtrArray) memory = g_ptr_array_new_with_free_func(g_free);
    uint64_t tickets[NEEDS_MAX], asked_ns = env_now(grants->env);
    const struct pledge *oldest = g_queue_peek_head(&grants->pledges);
    Pb__RoomRequest request = PB__ROOM_REQUEST__INIT;
    request.term = grants->term;
    request.edition = oldest ? oldest->edition : grants->edition;
    drop_unused(grants);
    list_holdings(grants, memory, &request);
    list_needs(grants, memory, &request, tickets);
    grants->due = false;

    g_auto(rpc_reply) reply = {0};
    int error = call_bank(grants, &request, asked_ns + GRANT_LIFE_NS, &reply);
    if (error == -ERR_UNKNOWN_METHOD ||
        error == -EACCES) { /* Whoever takes the write will judge it. */
        grants->no_bank = true;
        while (grants->waiters.head)
            decide(grants, grants->waiters.head, 0);
        return 0;
    }
    if (!error && !grants->left && !(error = take_reply(grants, &request, tickets, reply.body)))
        grants->asked_ns = asked_ns;
    return error;
}

static void note_result(struct grants *grants, int error)
{
    if (!error || !grants->away_ns)
        grants->away_ns = error ? env_after(grants->env, AWAY_NS) : 0;
    bool was_away = grants->away;
    grants->away = error && env_now(grants->env) >= grants->away_ns;
    while (grants->away && !was_away && grants->waiters.head)
        decide(grants, grants->waiters.head, -ERR_NO_BANK);
}

static int serve_changed(void *grants, struct rpc_call *call)
{
    report_soon(grants);
    return 0;
}

static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct grants *grants = context;
    const Pb__Partition *before = old ? map_partition(old, id_partition(ROOT_INO)) : NULL;
    const Pb__Partition *after = map_partition(new, id_partition(ROOT_INO));
    if (grants->reporting && (!before || !after || before->epoch != after->epoch))
        report_soon(grants);
}

static void keep_reporting(void *argument)
{
    struct grants *grants = argument;
    if (!grants->started) { /* Not before, since a server's own client shares its rpc. */
        grants->started = true;
        rpc_serve(grants->rpc, &method_room_changed, serve_changed, grants);
        router_watch(grants->router, follow_map, grants);
    }
    for (bool more = true; more && !grants->left && !env_stopping(grants->env);) {
        int error = report(grants);
        note_result(grants, error);
        more = grants->permanent || grants->waiters.length || g_tree_nnodes(grants->holdings);
        uint64_t gap_ns = grants->waiters.length ? POLL_NS
                          : grants->any_quota    ? RENEW_NS
                                                 : RENEW_WITHOUT_QUOTAS_NS;
        if (error) {
            router_refresh(grants->router);
            fiber_sleep(grants->env, RETRY_NS);
            gap_ns = POLL_NS;
        }
        if (!grants->due && !(error && grants->waiters.length))
            waitq_wait(grants->env, &grants->wake, env_after(grants->env, gap_ns));
        more |= grants->due;
    }
    grants->reporting = false;
}

/* ---- Using ---- */

static bool is_free_of_charge(const struct grants *grants, struct budget_key key)
{
    return grants->no_bank || (!grants->any_quota && !budget_is_space(key));
}

/* The bank keeps a silent client's room for `client_timeout`; but a new bank does not know of it,
 * and keeps quota exact by waiting GRANT_LIFE_NS for every holder. */
static uint64_t life_of(const struct grants *grants, struct budget_key key)
{
    uint64_t timeout_ns = router_config(grants->router)->client_timeout_ns;
    return budget_is_space(key) ? MAX(timeout_ns / 2, GRANT_LIFE_NS) : GRANT_LIFE_NS;
}

bool grants_cover(struct grants *grants, const struct claim *claims, size_t count)
{
    bool covered = true;
    for (size_t i = 0; i < count; i++) {
        if (is_free_of_charge(grants, claims[i].key))
            continue;
        const struct holding *holding = use_holding(grants, claims[i].key);
        covered &= holding->known && heard_within(grants, life_of(grants, holding->key)) &&
                   (holding->unlimited || holding->spare >= claims[i].amount);
    }
    return covered;
}

int grants_await(struct grants *grants, const struct claim *claims, size_t count, bool insists,
                 uint64_t deadline_ns)
{
    struct waiter waiter = {++grants->last_ticket, claims, count, insists, .result = -EAGAIN};
    for (size_t i = 0; i < count; i++)
        use_holding(grants, claims[i].key)->users++;
    g_queue_push_tail(&grants->waiters, &waiter);
    report_soon(grants);
    int error = grants->left ? -ECANCELED : 0;
    while (!error && waiter.result == -EAGAIN)
        error = waitq_wait(grants->env, &waiter.decided, deadline_ns);
    g_queue_remove(&grants->waiters, &waiter);

    for (size_t i = 0; i < count; i++) {
        struct holding *holding = find_holding(grants, claims[i].key);
        holding->users--;
        if (waiter.result)
            continue;
        holding->pledged -= claims[i].amount;
        holding->spare += holding->unlimited || grants->no_bank ? 0 : claims[i].amount;
    }
    return waiter.result == -EAGAIN ? error : waiter.result;
}

/* Returns the holding, or NULL if nothing limits it. */
static struct holding *take_spare(struct grants *grants, struct claim claim)
{
    struct holding *holding =
        is_free_of_charge(grants, claim.key) ? NULL : find_holding(grants, claim.key);
    if (!holding || holding->unlimited)
        return NULL;
    holding->spare -= MIN(holding->spare, claim.amount);
    if (holding->spare < holding->low) {
        holding->low = 0;
        report_soon(grants);
    }
    return holding;
}

void grants_spend(struct grants *grants, const struct claim *claims, size_t count)
{
    for (size_t i = 0; i < count; i++)
        take_spare(grants, claims[i]);
}

void grants_pledge(struct grants *grants, const struct claim *claims, size_t count,
                   struct pledge *pledge)
{
    if (!pledge->link.data) {
        pledge->link.data = pledge;
        pledge->edition = grants->edition;
        pledge->forfeits = grants->forfeits;
        pledge->has_bank = !grants->no_bank;
        g_queue_push_tail_link(&grants->pledges, &pledge->link);
    }
    for (size_t i = 0; i < count; i++) {
        struct holding *holding = take_spare(grants, claims[i]);
        if (!holding)
            continue;
        size_t at = 0;
        while (at < pledge->count && budget_keys_compare(&pledge->claims[at], holding, NULL))
            at++;
        if (at == pledge->count) {
            g_assert(at < WRITE_CLAIMS_MAX);
            pledge->claims[pledge->count++] = (struct claim){holding->key};
            holding->users++;
        }
        pledge->claims[at].amount += claims[i].amount;
        holding->pledged += claims[i].amount;
    }
}

int grants_confirm(struct grants *grants, const struct pledge *pledge, uint64_t deadline_ns)
{
    bool has_quota = false;
    for (size_t i = 0; i < pledge->count; i++)
        has_quota |= !budget_is_space(pledge->claims[i].key);
    while (has_quota && !grants->no_bank && !heard_within(grants, GRANT_LIFE_NS)) {
        int error = grants_await(grants, NULL, 0, false, deadline_ns);
        if (error && error != -ERR_NO_BANK)
            return error;
    }
    return pledge->has_bank && pledge->forfeits == grants->forfeits &&
           heard_within(grants, GRANT_LIFE_NS);
}

void grants_redeem(struct grants *grants, struct pledge *pledge)
{
    if (!pledge->link.data)
        return;
    bool awaited = pledge->edition != grants->edition;
    for (size_t i = 0; i < pledge->count; i++) {
        struct holding *holding = find_holding(grants, pledge->claims[i].key);
        holding->pledged -= pledge->claims[i].amount;
        holding->users--;
        awaited |= !holding->spare && !holding->pledged;
    }
    g_queue_unlink(&grants->pledges, &pledge->link);
    pledge->link.data = NULL;
    pledge->count = 0;
    pledge->has_bank = false;
    if (awaited)
        report_soon(grants);
}

/* ---- The holder ---- */

struct grants *grants_create(struct env *env, struct rpc *rpc, struct router *router,
                             void (*hurry)(void *context), void *context)
{
    struct grants *grants = g_new(struct grants, 1);
    *grants = (struct grants){
        .env = env,
        .rpc = rpc,
        .router = router,
        .hurry = hurry,
        .context = context,
        .holdings = g_tree_new_full(budget_keys_compare, NULL, g_free, NULL),
        .any_quota = true,
    };
    return grants;
}

void grants_destroy(struct grants *grants)
{
    g_tree_unref(grants->holdings);
    g_free(grants);
}

void grants_keep_in_touch(struct grants *grants)
{
    if (!grants->permanent)
        report_soon(grants);
    grants->permanent = true;
}

void grants_leave(struct grants *grants)
{
    grants->left = true;
    Pb__RoomRequest request = PB__ROOM_REQUEST__INIT;
    request.leaving = true;
    if (grants->reporting)
        call_bank(grants, &request, env_after(grants->env, LEAVE_TIMEOUT_NS), NULL);
}

bool grants_any_quota(const struct grants *grants)
{
    return grants->any_quota;
}

void grants_expect_quotas(struct grants *grants)
{
    if (grants->any_quota)
        return;
    grants->any_quota = true;
    for (GTreeNode *at = g_tree_node_first(grants->holdings); at; at = g_tree_node_next(at))
        ((struct holding *)g_tree_node_value(at))->known = false;
    report_soon(grants);
}

bool grants_have_bank(const struct grants *grants)
{
    return !grants->no_bank;
}

bool grants_bank_is_away(const struct grants *grants)
{
    return grants->away;
}

bool grants_space_is_scarce(const struct grants *grants)
{
    return grants->scarce;
}

uint64_t grants_edition(const struct grants *grants)
{
    return grants->edition;
}
