/*
 * What each tree, user and group uses. A partition counts its own inodes exactly, in the batch that
 * changes them. A server holds a quota against the sum of the catalog's last round, and its own
 * changes since.
 */
#include <errno.h>

#include "metaserver/trees/state.h"

#define LIMITS_LAST_NS SECONDS(60) /* without a round */

struct amount {
    int64_t bytes, files;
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

static Pb__Account account_at(const Pb__Usage *usage, size_t index)
{
    if (index == USER_ACCOUNT)
        return (Pb__Account){.kind = PB__ACCOUNT__KIND__USER, .id = usage->uid};
    if (index == GROUP_ACCOUNT)
        return (Pb__Account){.kind = PB__ACCOUNT__KIND__GROUP, .id = usage->gid};
    return (Pb__Account){.kind = PB__ACCOUNT__KIND__TREE,
                         .id = index == ROOT_ACCOUNT ? ROOT_INO
                                                     : usage->trees[index - TREE_ACCOUNTS]};
}

static bool has_account(const Pb__Usage *usage, const Pb__Account *account)
{
    for (size_t i = 0; i < TREE_ACCOUNTS + usage->n_trees; i++) {
        Pb__Account own = account_at(usage, i);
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
    }
    return usage;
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
    return hash;
}

/* ---- Counting ---- */

struct booking {
    struct term *term;
    uint64_t hash;
    Pb__Usage *sum;
    struct amount change;
};

static void remember(struct term *term, uint64_t hash, const Pb__Usage *usage)
{
    if (usage->files || usage->bytes)
        g_hash_table_replace(term->usage, g_memdup2(&hash, sizeof hash), message_copy(usage));
    else
        g_hash_table_remove(term->usage, &hash);
}

static void note_booking(void *argument)
{
    const struct booking *booking = argument;
    if (booking->term->usage)
        remember(booking->term, booking->hash, booking->sum);
    GTree *limits = booking->term->server->trees->limits;
    for (size_t i = 0; g_tree_nnodes(limits) && i < TREE_ACCOUNTS + booking->sum->n_trees; i++) {
        Pb__Account account = account_at(booking->sum, i);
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
    if (!change.bytes && !change.files)
        return 0;
    struct booking *booking = op_alloc(op, sizeof *booking);
    *booking = (struct booking){op_term(op), usage_hash(usage), .change = change};
    struct key key = key_record(KEY_USAGE, booking->hash);
    int error = op_get_message(op, &key, &pb__usage__descriptor, &booking->sum);
    if (error == -ENOENT) {
        Pb__Usage *sum = booking->sum = (void *)op_copy(op, span_of(usage, sizeof *usage)).data;
        sum->trees = (void *)op_copy(op, span_of(sum->trees, sum->n_trees * sizeof(uint64_t))).data;
        sum->bytes = sum->files = 0;
    } else if (error) {
        return error;
    }
    booking->sum->bytes += change.bytes;
    booking->sum->files += change.files;
    if (booking->sum->files || booking->sum->bytes)
        op_put_message(op, &key, booking->sum);
    else
        op_delete(op, &key);
    op_on_submit(op, note_booking, booking);
    return 0;
}

static bool exceeds(uint64_t limit, int64_t used, int64_t growth)
{
    return limit && growth > 0 && (uint64_t)MAX(used + growth, 0) > limit;
}

static int check_quotas(struct trees *trees, const Pb__Usage *before, const Pb__Usage *after)
{
    if (!g_tree_nnodes(trees->limits) || env_now(trees->env) > trees->limits_until_ns)
        return 0;
    for (size_t i = 0; i < TREE_ACCOUNTS + after->n_trees; i++) {
        Pb__Account account = account_at(after, i);
        const struct limit *limit = g_tree_lookup(trees->limits, &account);
        if (!limit)
            continue;
        bool had = has_account(before, &account);
        if (exceeds(limit->account.bytes_limit, limit->account.bytes + limit->older.bytes,
                    after->bytes - (had ? before->bytes : 0)) ||
            exceeds(limit->account.files_limit, limit->account.files + limit->older.files,
                    after->files - (had ? before->files : 0)))
            return -EDQUOT;
    }
    return 0;
}

int trees_count(struct op *op, const Pb__Inode *old, const Pb__Inode *new)
{
    Pb__Usage before = usage_of(old), after = usage_of(new);
    int error = new && !op->past_quotas ? check_quotas(op->server->trees, &before, &after) : 0;
    struct amount gain = {after.bytes, after.files};
    if (old && new &&usage_hash(&before) == usage_hash(&after))
        gain = (struct amount){after.bytes - before.bytes, after.files - before.files};
    else if (!error)
        error = book(op, &before, (struct amount){-before.bytes, -before.files});
    if (!error)
        error = book(op, &after, gain);
    expiry_note(op, old, new);
    return error ? error : totals_count(op, old, new);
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
    term->usage = g_hash_table_new_full(hash_number, g_int64_equal, g_free, message_free);
    struct key from = key_kind_start(KEY_USAGE), to = key_kind_end(KEY_USAGE);
    int error = partition_scan(term->partition, key_span(&from), key_span(&to), load_one, term);
    if (error)
        g_clear_pointer(&term->usage, g_hash_table_unref);
    return error;
}

static void take_limits(struct trees *trees, const Pb__RoundRequest *request)
{
    GTree *limits = accounts_create();
    for (size_t i = 0; i < request->n_quotas; i++) {
        const Pb__Account *quota = request->quotas[i];
        const struct limit *old = g_tree_lookup(trees->limits, quota);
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
    g_tree_unref(trees->limits);
    trees->limits = limits;
    trees->limits_until_ns = env_after(trees->env, LIMITS_LAST_NS);
}

static void add_usage(struct trees *trees, const Pb__Usage *usage, bool all, GTree *accounts)
{
    for (size_t i = 0; i < TREE_ACCOUNTS + usage->n_trees; i++) {
        Pb__Account own = account_at(usage, i);
        if (!all && !g_tree_lookup(trees->limits, &own))
            continue;
        Pb__Account *sum = accounts_find_or_add(accounts, own.kind, own.id);
        sum->bytes += usage->bytes;
        sum->files += usage->files;
    }
}

int usage_report(struct trees *trees, const Pb__RoundRequest *request, GTree *accounts)
{
    take_limits(trees, request);
    for (size_t i = 0; (request->n_quotas || request->every_account) && i < request->n_partitions;
         i++) {
        struct term *term = term_of(trees->server, request->partitions[i]);
        if (!term || !term->open || (!term->usage && load_usage(term)))
            return -EAGAIN;
        GHashTableIter iterator;
        g_hash_table_iter_init(&iterator, term->usage);
        for (void *usage; g_hash_table_iter_next(&iterator, NULL, &usage);)
            add_usage(trees, usage, request->every_account, accounts);
    }
    return 0;
}
