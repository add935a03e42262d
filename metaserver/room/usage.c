/*
 * What each tree, user and group uses. A partition counts its own inodes exactly, in the batch that
 * changes them, and charges.c has the op pay for it. A server also knows the catalog's last count,
 * and its own changes since. That is what it goes by where the bank's word is not to be had.
 */
#include "metaserver/leases/sessions.h"
#include "metaserver/room/state.h"

#define LIMITS_LAST_NS SECONDS(60) /* without a round */
#define TRUSTED_BYTES (256 * MIB)  /* beyond a quota, on the word of a client with a named key */

/* From a file's removal, or a slice's, until a chunkserver's figures show the room. */
#define DELETION_NS SECONDS(7)
#define COMPACTION_NS SECONDS(22)

struct amount {
    int64_t bytes, files, reserved_bytes;
};

struct limit {
    Pb__Account account;  /* first, as the key; with what the last whole round found */
    struct amount older;  /* changes here since the answer to that round */
    struct amount recent; /* those of them since the latest answer */
};

GTree *accounts_create(void)
{
    return g_tree_new_full(accounts_compare, NULL, g_free, NULL);
}

Pb__Account *accounts_find_or_add(GTree *accounts, Pb__Account__Kind kind, uint64_t id)
{
    Pb__Account wanted = PB__ACCOUNT__INIT;
    wanted.kind = kind;
    wanted.id = id;
    Pb__Account *account = g_tree_lookup(accounts, &wanted);
    if (!account) {
        account = g_memdup2(&wanted, sizeof wanted);
        g_tree_insert(accounts, account, account);
    }
    return account;
}

Pb__Account **accounts_list(GTree *accounts, size_t *count)
{
    Pb__Account **list = g_new(Pb__Account *, g_tree_nnodes(accounts) + 1);
    *count = 0;
    for (GTreeNode *at = g_tree_node_first(accounts); at; at = g_tree_node_next(at))
        list[(*count)++] = g_tree_node_value(at);
    return list;
}

/* ---- The accounts of a set of inodes ---- */

enum { USER_ACCOUNT, GROUP_ACCOUNT, ROOT_ACCOUNT, TREE_ACCOUNTS };

size_t usage_account_count(const Pb__Usage *usage)
{
    return TREE_ACCOUNTS + usage->n_trees;
}

Pb__Account usage_account(const Pb__Usage *usage, size_t index)
{
    if (index == USER_ACCOUNT)
        return (Pb__Account){.kind = PB__ACCOUNT__KIND__USER, .id = usage->uid};
    if (index == GROUP_ACCOUNT)
        return (Pb__Account){.kind = PB__ACCOUNT__KIND__GROUP, .id = usage->gid};
    return (Pb__Account){.kind = PB__ACCOUNT__KIND__TREE,
                         .id = index == ROOT_ACCOUNT ? ROOT_INO
                                                     : usage->trees[index - TREE_ACCOUNTS]};
}

bool usage_has_account(const Pb__Usage *usage, const Pb__Account *account)
{
    for (size_t i = 0; i < TREE_ACCOUNTS + usage->n_trees; i++) {
        Pb__Account own = usage_account(usage, i);
        if (accounts_compare(&own, account, NULL) == 0)
            return true;
    }
    return false;
}

static Pb__Usage usage_of(const Pb__Inode *inode)
{
    Pb__Usage usage = PB__USAGE__INIT;
    if (inode) {
        usage.trees = inode->trees;
        usage.n_trees = inode->n_trees;
        usage.uid = inode->uid;
        usage.gid = inode->gid;
        usage.bytes = inode_charged_bytes(inode);
        usage.files = inode_charged_files(inode);
        usage.reserved_bytes = (int64_t)inode->reserved_bytes;
        usage.copies = inode->reserved_bytes ? inode->copies : 0;
    }
    return usage;
}

int64_t usage_reserved_space(const struct room *room, const Pb__Usage *usage)
{
    int64_t usual = MAX(room->engine->config->copies, 1);
    int64_t servers = (int64_t)router_map(room->engine->router)->pb->n_chunkservers;
    int64_t copies = MAX(MIN(MIN(usage->copies, COPIES_MAX), servers), usual);
    return MIN(usage->reserved_bytes, INT64_MAX / 2 / copies) * copies / usual;
}

static uint64_t usage_hash(const Pb__Usage *usage)
{
    uint8_t bytes[8];
    put_big_endian(bytes, (uint64_t)usage->uid << 32 | usage->gid, sizeof bytes);
    uint64_t hash = checksum(bytes, sizeof bytes);
    for (size_t i = 0; i < usage->n_trees; i++) {
        put_big_endian(bytes, usage->trees[i], sizeof bytes);
        hash = checksum_seeded(bytes, sizeof bytes, hash);
    }
    return hash + usage->copies;
}

/* ---- Counting ---- */

struct booking {
    struct term *term;
    uint64_t hash;
    Pb__Usage *sum;
    struct amount change;
};

static bool is_empty(const Pb__Usage *usage)
{
    return !usage->files && !usage->bytes && !usage->reserved_bytes;
}

/* The partition's Pb__Usage records by hash, once a round has asked; or NULL. */
static GHashTable **term_usage(struct term *term)
{
    return term_state(term, FLOOR_ROOM);
}

static void clear_term_usage(void *state)
{
    g_clear_pointer((GHashTable **)state, g_hash_table_unref);
}

const struct term_state_type term_usage_type = {sizeof(GHashTable *), .clear = clear_term_usage};

static void remember(struct term *term, uint64_t hash, const Pb__Usage *usage)
{
    if (!is_empty(usage))
        g_hash_table_replace(*term_usage(term), g_memdup2(&hash, sizeof hash), message_copy(usage));
    else
        g_hash_table_remove(*term_usage(term), &hash);
}

static void note_booking(void *argument)
{
    const struct booking *booking = argument;
    if (*term_usage(booking->term))
        remember(booking->term, booking->hash, booking->sum);
    GTree *limits = room_of(booking->term->engine)->limits;
    for (size_t i = 0; g_tree_nnodes(limits) && i < TREE_ACCOUNTS + booking->sum->n_trees; i++) {
        Pb__Account account = usage_account(booking->sum, i);
        struct limit *limit = g_tree_lookup(limits, &account);
        if (limit) {
            limit->older.bytes += booking->change.bytes;
            limit->older.files += booking->change.files;
            limit->recent.bytes += booking->change.bytes;
            limit->recent.files += booking->change.files;
        }
    }
}

static int book(struct op *op, const Pb__Usage *usage, struct amount change)
{
    if (!change.bytes && !change.files && !change.reserved_bytes)
        return 0;
    struct booking *booking = op_alloc(op, sizeof *booking);
    *booking = (struct booking){op_term(op), usage_hash(usage), .change = change};
    struct key key = key_record(KEY_USAGE, booking->hash);
    int error = op_get_message(op, &key, &pb__usage__descriptor, &booking->sum);
    if (error == -ENOENT) {
        Pb__Usage *sum = booking->sum = (void *)op_copy(op, span_of(usage, sizeof *usage)).data;
        sum->trees = (void *)op_copy(op, span_of(sum->trees, sum->n_trees * sizeof(uint64_t))).data;
        sum->bytes = sum->files = sum->reserved_bytes = 0;
    } else if (error) {
        return error;
    }
    booking->sum->bytes += change.bytes;
    booking->sum->files += change.files;
    booking->sum->reserved_bytes += change.reserved_bytes;
    if (!is_empty(booking->sum))
        op_put_message(op, &key, booking->sum);
    else
        op_delete(op, &key);
    op_on_submit(op, note_booking, booking);
    return 0;
}

static bool exceeds(uint64_t limit, int64_t used, int64_t growth)
{
    return limit && growth > 0 && (uint64_t)MAX(used, 0) + growth > limit_amount(limit);
}

static int check_last_count(struct room *room, const Pb__Usage *before, const Pb__Usage *after,
                            int64_t spared_bytes)
{
    if (!g_tree_nnodes(room->limits) || env_now(room->env) > room->limits_until_ns)
        return 0;
    for (size_t i = 0; i < TREE_ACCOUNTS + after->n_trees; i++) {
        Pb__Account account = usage_account(after, i);
        const struct limit *limit = g_tree_lookup(room->limits, &account);
        if (!limit)
            continue;
        bool had = usage_has_account(before, &account);
        if (exceeds(limit->account.bytes_limit,
                    limit->account.bytes + limit->older.bytes - spared_bytes,
                    after->bytes - (had ? before->bytes : 0)) ||
            exceeds(limit->account.files_limit, limit->account.files + limit->older.files,
                    after->files - (had ? before->files : 0)))
            return -EDQUOT;
    }
    return 0;
}

static int take_room(struct op *op, const Pb__Usage *before, const Pb__Usage *after)
{
    struct room *room = room_of(op->engine);
    if (op->past_quotas)
        return 0;
    if (!grants_have_bank(room->grants))
        return check_last_count(room, before, after, 0);
    if (op->granted && op->call->key && check_last_count(room, before, after, TRUSTED_BYTES))
        op->granted = NULL;
    return charges_add(op, before, after);
}

bool room_may_have_quotas(const struct room *room)
{
    return grants_any_quota(room->grants);
}

void room_note_freeing(struct room *room, bool by_compaction)
{
    room->freeing_until_ns = MAX(room->freeing_until_ns,
                                 env_after(room->env, by_compaction ? COMPACTION_NS : DELETION_NS));
}

static void note_freeing(struct room *room, const Pb__Inode *old, const Pb__Inode *new)
{
    if (!old || !old->extent_count || (new &&new->nlink &&new->stored_bytes >= old->stored_bytes))
        return;
    room->has_new_orphans |= new && !new->nlink;
    room_note_freeing(room, new &&new->nlink &&new->extent_count);
}

int room_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    Pb__Usage before = usage_of(old), after = usage_of(new);
    int error = new ? take_room(op, &before, &after) : 0;
    note_freeing(room_of(op->engine), old, new);
    struct amount gain = {after.bytes, after.files, after.reserved_bytes};
    if (old && new &&usage_hash(&before) == usage_hash(&after))
        gain = (struct amount){after.bytes - before.bytes, after.files - before.files,
                               after.reserved_bytes - before.reserved_bytes};
    else if (!error)
        error = book(op, &before,
                     (struct amount){-before.bytes, -before.files, -before.reserved_bytes});
    if (!error)
        error = book(op, &after, gain);
    return error;
}

bool room_is_ample(struct op *op, const Pb__Inode *inode)
{
    struct grants *grants = room_of(op->engine)->grants;
    Pb__Usage usage = usage_of(inode);
    bool ample = grants_have_bank(grants) && replication_room(op->engine->replication).free_bytes;
    for (size_t i = 0; ample && i < usage_account_count(&usage); i++) {
        Pb__Account account = usage_account(&usage, i);
        struct claim all = {{PB__CLAIM__KIND__TREE_FILES + account.kind, account.id}, UINT64_MAX};
        ample = grants_cover(grants, &all, 1);
    }
    return ample;
}

/* ---- Reporting ---- */

static bool load_one(void *term, struct span key, struct span value)
{
    struct key_fields fields;
    autofree_message(Pb__Usage) usage = message_unpack(&pb__usage__descriptor, value);
    if (usage && key_parse(key, &fields))
        remember(term, fields.id, usage);
    return true;
}

static int load_usage(struct term *term)
{
    *term_usage(term) = g_hash_table_new_full(hash_number, g_int64_equal, g_free, message_free);
    struct key from = key_kind_start(KEY_USAGE), to = key_kind_end(KEY_USAGE);
    int error = partition_scan(term->partition, key_span(&from), key_span(&to), load_one, term);
    if (error)
        g_clear_pointer(term_usage(term), g_hash_table_unref);
    return error;
}

static void take_limits(struct room *room, const Pb__RoundRequest *request)
{
    GTree *limits = accounts_create();
    for (size_t i = 0; i < request->n_quotas; i++) {
        const Pb__Account *quota = request->quotas[i];
        const struct limit *old = g_tree_lookup(room->limits, quota);
        struct limit *limit = g_new0(struct limit, 1);
        if (old)
            *limit = *old;
        if (request->counted || !old) {
            limit->account = *quota;
            limit->older = limit->recent;
        }
        limit->account.bytes_limit = quota->bytes_limit;
        limit->account.files_limit = quota->files_limit;
        limit->recent = (struct amount){0};
        g_tree_replace(limits, limit, limit);
    }
    g_tree_unref(room->limits);
    room->limits = limits;
    if (request->n_quotas)
        grants_expect_quotas(room->grants);
    room->limits_until_ns = env_after(room->env, LIMITS_LAST_NS);
}

static void add_usage(struct room *room, const Pb__Usage *usage, bool all, GTree *accounts)
{
    for (size_t i = 0; i < TREE_ACCOUNTS + usage->n_trees; i++) {
        Pb__Account own = usage_account(usage, i);
        if (!all && !g_tree_lookup(room->limits, &own))
            continue;
        Pb__Account *sum = accounts_find_or_add(accounts, own.kind, own.id);
        sum->bytes += usage->bytes;
        sum->files += usage->files;
    }
}

static uint64_t freeing_ns(struct room *room)
{
    if (room->has_new_orphans && !sessions_all_known(sessions_of(room->engine)))
        room_note_freeing(room, false);
    else
        room->has_new_orphans = false;
    return room->freeing_until_ns - MIN(room->freeing_until_ns, env_now(room->env));
}

int usage_report(struct room *room, const Pb__RoundRequest *request, GTree *accounts,
                 Pb__Accounts *sums)
{
    take_limits(room, request);
    sums->freeing_ns = freeing_ns(room);
    bool wanted = request->n_quotas || request->every_account || request->wants_reserved;
    for (size_t i = 0; wanted && i < request->n_partitions; i++) {
        struct term *term = term_of(room->engine, request->partitions[i]);
        if (!term || !term->open || (!*term_usage(term) && load_usage(term)) ||
            (request->n_quotas && charges_count_kept(room, term, accounts)))
            return -EAGAIN;
        GHashTableIter iterator;
        g_hash_table_iter_init(&iterator, *term_usage(term));
        for (void *usage; g_hash_table_iter_next(&iterator, NULL, &usage);) {
            add_usage(room, usage, request->every_account, accounts);
            sums->reserved_bytes += usage_reserved_space(room, usage);
        }
    }
    return 0;
}
