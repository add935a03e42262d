/*
 * Keeps a transaction's memory bounded. What it has made below a hidden directory is on the servers
 * as it is to be, and nobody else can change it. So once that is on disk the commit needs to know
 * nothing of it, and a call that comes back to it finds it there.
 */
#include "client/view/transaction.h"

#define ITEM_BYTES (8 * KIB) /* of client_cache, for each name or inode between two sweeps */
#define FILTER_SHARE 64      /* of client_cache */
#define FILTER_PROBES 4

/* ---- A Bloom filter of the forgotten names, so that a new one needs no lookup ---- */

static size_t filter_bytes(const struct transaction *transaction)
{
    return transaction->live->config->client_cache_bytes / FILTER_SHARE + 1;
}

static uint64_t probe(const struct transaction *transaction, uint64_t hash, unsigned index)
{
    return (hash + index * (hash >> 32 | 1)) % (8 * (uint64_t)filter_bytes(transaction));
}

static void filter_add(struct transaction *transaction, uint64_t directory, struct span name)
{
    uint64_t hash = lease_key_name(directory, name);
    for (unsigned i = 0; i < FILTER_PROBES; i++) {
        uint64_t bit = probe(transaction, hash, i);
        transaction->forgotten[bit / 8] |= 1 << bit % 8;
    }
}

bool forget_may_have(const struct transaction *transaction, uint64_t directory, struct span name)
{
    uint64_t hash = lease_key_name(directory, name);
    for (unsigned i = 0; i < FILTER_PROBES; i++) {
        uint64_t bit = probe(transaction, hash, i);
        if (!(transaction->forgotten[bit / 8] & 1 << bit % 8))
            return false;
    }
    return true;
}

/* ---- Forgetting ---- */

static void keep(struct transaction *transaction, uint64_t ino)
{
    for (struct seen *seen; (seen = g_hash_table_lookup(transaction->by_ino, &ino)) && !seen->kept;
         ino = seen->now.parent)
        seen->kept = true;
}

/* Keeps those that the commit is to change, with their inodes. */
static void sift_names(struct transaction *transaction, struct seen *directory)
{
    g_autoptr(GPtrArray) done = g_ptr_array_new();
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at)) {
        struct name *name = g_tree_node_value(at);
        if (name->old.ino != name->now.ino) {
            keep(transaction, directory->ino);
            keep(transaction, name->old.ino);
            keep(transaction, name->now.ino);
        } else if (directory->hidden) {
            g_ptr_array_add(done, name);
        }
    }
    for (guint i = 0; i < done->len; i++) {
        struct name *name = done->pdata[i];
        if (name->now.ino) {
            filter_add(transaction, directory->ino, name->text);
            directory->listed = false;
        }
        transaction->listed_names -= name->was_listed;
        transaction->items -= !name->only_listed;
        g_tree_remove(directory->names, name);
    }
}

static bool is_needed(const struct seen *seen)
{
    return !seen->is_new || seen->opens || (seen->is_draft && (seen->now.nlink || seen->names));
}

static void sweep(struct transaction *transaction)
{
    if (!transaction->forgotten)
        transaction->forgotten = g_malloc0(filter_bytes(transaction));
    GPtrArray *all = transaction->seen;
    for (guint i = 0; i < all->len; i++) {
        struct seen *seen = all->pdata[i];
        if (is_needed(seen))
            keep(transaction, seen->ino);
        if (seen->names)
            sift_names(transaction, seen);
    }
    guint count = 0;
    for (guint i = 0; i < all->len; i++) {
        struct seen *seen = all->pdata[i];
        if (seen->kept) {
            seen->kept = false;
            all->pdata[count++] = seen;
            continue;
        }
        g_hash_table_remove(transaction->by_ino, seen);
        seen_let_go(transaction, seen);
        seen_free(transaction, seen);
        transaction->items--;
    }
    g_ptr_array_set_size(all, (gint)count);
}

int forget_if_due(struct transaction *transaction)
{
    size_t kept = transaction->kept_items, left = TRANSACTION_ITEMS_MAX - kept;
    size_t step = MAX(transaction->live->config->client_cache_bytes / ITEM_BYTES, kept / 4);
    if (!transaction->has_hidden || transaction->items < kept + MAX(MIN(step, left / 4), 16))
        return 0;
    int error = commit_make_new_durable(transaction);
    if (error)
        return error;
    sweep(transaction);
    transaction->kept_items = transaction->items;
    return 0;
}

/* ---- Coming back ---- */

int forget_recall(struct transaction *transaction, inode_view *view, struct seen **out)
{
    g_autoptr(GArray) above = g_array_new(FALSE, TRUE, sizeof(inode_view));
    g_array_set_clear_func(above, (GDestroyNotify)inode_view_clear);
    const struct seen *known = NULL;
    for (uint64_t ino = view->inode->parent;
         transaction->forgotten && ino > ROOT_INO && above->len < MOVE_DEPTH_MAX &&
         !(known = g_hash_table_lookup(transaction->by_ino, &ino));) {
        g_array_set_size(above, above->len + 1);
        inode_view *next = &g_array_index(above, inode_view, above->len - 1);
        int error = session_inode(transaction->live, ino, false, next);
        if (error && error != -ESTALE)
            return error;
        ino = error ? 0 : next->inode->parent;
    }
    if (!known || !known->hidden)
        return 0;
    if (transaction->items + above->len > TRANSACTION_ITEMS_MAX)
        return -E2BIG;
    transaction->items += above->len;
    for (guint i = 0; i <= above->len; i++) {
        *out = seen_add(transaction, i < above->len ? &g_array_index(above, inode_view, i) : view,
                        true);
        (*out)->hidden = (*out)->names != NULL;
        (*out)->listed = false;
    }
    return 0;
}
