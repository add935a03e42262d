/* What df shows: the cluster's room, or inside a tree its tightest quota if that is less. */
#include "client/session/session.h"
#include "client/trees/trees.h"
#include "format/limits.h"
#include "format/room.h"

#define KEPT_NS MILLISECONDS(500)
#define BLOCK_BYTES 4096
/* For df -i: what the largest inline file takes of a metaserver. */
#define BYTES_PER_FILE (5 * KIB)

static struct statvfs describe_cluster(struct session_space space)
{
    /* Nothing can be stored while the metaservers are full, whatever room the chunkservers have. */
    uint64_t used_bytes = space.total_bytes - space.free_bytes + space.meta_used_bytes;
    uint64_t free_bytes = space.inodes && !space.meta_free_bytes ? 0 : space.free_bytes;
    uint64_t free_files = (space.inodes ? space.meta_free_bytes : free_bytes) / BYTES_PER_FILE;
    return (struct statvfs){
        .f_bsize = BLOCK_BYTES,
        .f_frsize = BLOCK_BYTES,
        .f_blocks = (used_bytes + free_bytes) / BLOCK_BYTES,
        .f_bfree = free_bytes / BLOCK_BYTES,
        .f_bavail = free_bytes / BLOCK_BYTES,
        .f_files = space.inodes + free_files,
        .f_ffree = free_files,
        .f_favail = free_files,
        .f_namemax = NAME_BYTES_MAX,
    };
}

/* A limit as in an Account. */
struct allowance {
    uint64_t limit, free;
};

/* The last answer. */
struct tree_space {
    uint64_t tree, until_ns;
    struct allowance bytes, files;
};

static void tighten(struct allowance *allowance, uint64_t limit, int64_t used)
{
    uint64_t left = limit_amount(limit) - MIN(limit_amount(limit), (uint64_t)MAX(used, 0));
    if (limit && (!allowance->limit || left < allowance->free))
        *allowance = (struct allowance){limit, left};
}

static int ask_catalog(struct client *client, uint64_t tree, struct tree_space *out)
{
    autofree_message(Pb__Inode) root = NULL;
    int error = tree == ROOT_INO ? 0 : trees_get_inode(client, tree, &root);
    if (error)
        return error;
    uint64_t trees[TREE_DEPTH_MAX + 1] = {ROOT_INO};
    Pb__UsageRequest request = PB__USAGE_REQUEST__INIT;
    request.trees = trees;
    request.n_trees = 1;
    for (size_t i = 0; root && i < MIN(root->n_trees, TREE_DEPTH_MAX); i++)
        trees[request.n_trees++] = root->trees[i];
    autofree_message(Pb__Accounts) quotas = NULL;
    error = trees_call(client, &method_usage, CATALOG_PARTITION, &request, &quotas);
    *out = (struct tree_space){tree, env_after(client->env, KEPT_NS)};
    for (size_t i = 0; !error && i < quotas->n_accounts; i++) {
        tighten(&out->bytes, quotas->accounts[i]->bytes_limit, quotas->accounts[i]->bytes);
        tighten(&out->files, quotas->accounts[i]->files_limit, quotas->accounts[i]->files);
    }
    return error;
}

static int find_space(struct client *client, uint64_t ino, struct tree_space *out)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    if (error)
        return error;
    const struct tree_space *kept = client->tree_space;
    if (kept && kept->tree == view.inode->tree && env_now(client->env) < kept->until_ns) {
        *out = *kept;
        return 0;
    }
    error = ask_catalog(client, view.inode->tree, out);
    if (!error) {
        g_free(client->tree_space);
        client->tree_space = g_memdup2(out, sizeof *out);
    }
    return error;
}

int trees_statfs(struct client *client, uint64_t ino, struct statvfs *out)
{
    struct tree_space space = {0};
    struct session_space cluster;
    int error = session_space(client->live, &cluster);
    if (error)
        return error;
    *out = describe_cluster(cluster);
    error = cluster.any_quota ? find_space(client->live, ino, &space) : 0;
    if (error)
        return error == -ESTALE ? 0 : error;
    if (space.bytes.limit) {
        out->f_blocks = limit_amount(space.bytes.limit) / out->f_frsize;
        out->f_bfree = space.bytes.free / out->f_frsize;
        out->f_bavail = MIN(out->f_bavail, out->f_bfree);
    }
    if (space.files.limit) {
        out->f_files = limit_amount(space.files.limit);
        out->f_ffree = out->f_favail = space.files.free;
    }
    return 0;
}
