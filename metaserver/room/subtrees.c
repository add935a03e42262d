/* Which quotas the bank may give to a named key that is confined to a subtree. */
#include "metaserver/room/bank.h"

#define NEW_TREES_MAX 32 /* that are looked up for one request */

static bool is_of_a_tree(struct budget_key key)
{
    return key.kind == PB__CLAIM__KIND__TREE_BYTES || key.kind == PB__CLAIM__KIND__TREE_FILES;
}

static bool lies_in(struct bank *bank, uint64_t ino, uint64_t tree)
{
    autofree_message(Pb__Inode) inode = NULL;
    return !remote_get_inode(bank->engine, ino, &inode) && inode_in_tree(inode, tree);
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
    bool looks = bank_find_budget(bank, key) && g_tree_nnodes(vetting->seen) < NEW_TREES_MAX;
    if (looks)
        g_tree_insert(vetting->seen, g_memdup2(&key, sizeof key), NULL);
    if (!looks || !(lies_in(bank, vetting->tree, key.id) || lies_in(bank, key.id, vetting->tree)))
        g_tree_insert(vetting->barred, g_memdup2(&key, sizeof key), NULL);
}

GTree *subtrees_find_barred(struct bank *bank, const struct rpc_call *call)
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
