/*
 * Makes a directory a tree while it is in use. Membership spreads downwards: a directory that joins
 * gets a task to pass that on to its entries. Nothing can leave meanwhile, since a name moves
 * only between directories of the same trees; and what moves joins on the way.
 */
#include "format/namespace.h"
#include "metaserver/trees/state.h"

#define PERIOD_NS MILLISECONDS(10)
#define PAGE_ENTRIES 512
#define DIRECTORIES_AT_ONCE 32

void trees_join(struct op *op, Pb__Inode *inode, const uint64_t *trees, size_t count)
{
    if (inode_has_trees(inode, trees, count))
        return;
    Pb__Inode joined = {.trees = op_alloc(op, (count + inode->n_trees) * sizeof *trees)};
    for (size_t i = 0; i < count + inode->n_trees; i++) {
        uint64_t tree = i < count ? trees[i] : inode->trees[i - count];
        if (!inode_in_tree(&joined, tree))
            joined.trees[joined.n_trees++] = tree;
    }
    inode->trees = joined.trees;
    inode->n_trees = joined.n_trees;
    inode->tree = joined.trees[joined.n_trees - 1];
    if (S_ISDIR(inode->mode))
        task_store(op, STORED_JOIN, 0, inode->ino, NULL);
}

static int handle_create_tree(struct op *op, const void *body)
{
    Pb__Inode *directory;
    int error = inode_load_directory(op, ((const Pb__InodeId *)body)->ino, &directory);
    op_need_disk(op);
    if (error || directory->tree == directory->ino)
        return error;
    if (directory->n_trees >= TREE_DEPTH_MAX)
        return -ELOOP;
    uint64_t trees[TREE_DEPTH_MAX];
    for (size_t i = 0; i < directory->n_trees; i++)
        trees[i] = directory->trees[i];
    trees[directory->n_trees] = directory->ino;
    op->past_quotas = true;
    trees_join(op, directory, trees, directory->n_trees + 1);
    inode_save(op, directory);
    return 0;
}

static int handle_join(struct op *op, const void *body)
{
    const Pb__JoinRequest *request = body;
    op->past_quotas = true;
    op_need_disk(op); /* the task that asks for this is about to go */
    for (size_t i = 0; i < request->n_inos; i++) {
        Pb__Inode *inode;
        int error = inode_load(op, request->inos[i], &inode);
        if (error && error != -ESTALE)
            return error;
        if (error || inode_has_trees(inode, request->trees, request->n_trees) ||
            (request->only_its_own && inode->parent != request->directory))
            continue;
        trees_join(op, inode, request->trees, request->n_trees);
        inode_save(op, inode);
    }
    return 0;
}

static int handle_joined(struct op *op, const void *unused)
{
    struct records tasks;
    int error = tasks_load(op, STORED_JOIN, 0, &pb__empty__descriptor, 1, &tasks);
    return error ? error : tasks.count ? -ERR_JOINING : 0;
}

int trees_catch_up(struct engine *engine, uint64_t ino)
{
    g_autoptr(GPtrArray) above = g_ptr_array_new_with_free_func(message_free);
    while (ino && ino != ROOT_INO && above->len < MOVE_DEPTH_MAX) {
        Pb__Inode *inode;
        int error = remote_get_inode(engine, ino, &inode);
        if (error)
            return error == -ESTALE ? 0 : error;
        g_ptr_array_add(above, inode);
        ino = inode->parent;
    }
    for (guint i = above->len; i > 1; i--) {
        const Pb__Inode *parent = above->pdata[i - 1];
        Pb__Inode *child = above->pdata[i - 2];
        if (inode_has_trees(child, parent->trees, parent->n_trees))
            continue;
        Pb__JoinRequest request = PB__JOIN_REQUEST__INIT;
        request.directory = parent->ino;
        request.trees = parent->trees;
        request.n_trees = parent->n_trees;
        request.inos = &child->ino;
        request.n_inos = 1;
        request.only_its_own = true;
        Pb__Inode *joined;
        int error = remote_call(engine, &method_join, id_partition(child->ino), &request, NULL);
        if (!error)
            error = remote_get_inode(engine, child->ino, &joined);
        if (error)
            return error == -ESTALE ? 0 : error;
        message_free(child);
        above->pdata[i - 2] = joined;
    }
    return 0;
}

/* ---- The task ---- */

struct walk {
    struct engine *engine;
    uint64_t directory;
    Pb__Inode *seen; /* the directory, at the first page */
    int error;
};

struct delegation {
    struct walk *walk;
    Pb__JoinRequest request;
};

static void delegate(void *argument)
{
    g_autofree struct delegation *delegation = argument;
    struct walk *walk = delegation->walk;
    int error = remote_call(walk->engine, &method_join, id_partition(delegation->request.inos[0]),
                            &delegation->request, NULL);
    walk->error = walk->error ? walk->error : error;
}

static int by_partition(const void *left, const void *right)
{
    return (int)id_partition(*(const uint64_t *)left) - (int)id_partition(*(const uint64_t *)right);
}

static void join_entries(struct walk *walk, const Pb__Listing *listing)
{
    g_autofree uint64_t *inos = g_new(uint64_t, listing->n_entries + 1);
    for (size_t i = 0; i < listing->n_entries; i++)
        inos[i] = listing->entries[i]->ino;
    qsort(inos, listing->n_entries, sizeof *inos, by_partition);
    struct fiber_group group = {0};
    for (size_t first = 0, end = 0; first < listing->n_entries; first = end) {
        while (end < listing->n_entries && by_partition(&inos[first], &inos[end]) == 0)
            end++;
        struct delegation delegation = {walk, PB__JOIN_REQUEST__INIT};
        delegation.request.trees = walk->seen->trees;
        delegation.request.n_trees = walk->seen->n_trees;
        delegation.request.inos = inos + first;
        delegation.request.n_inos = end - first;
        fiber_group_spawn(walk->engine->env, &group, delegate,
                          g_memdup2(&delegation, sizeof delegation));
    }
    fiber_group_join(walk->engine->env, &group);
}

/* A directory that has joined yet another tree meanwhile keeps its task. */
static int finish_walk(struct op *op, const void *argument)
{
    const struct walk *walk = argument;
    Pb__Inode *directory;
    int error = inode_load(op, walk->directory, &directory);
    if (error && error != -ESTALE)
        return error;
    if (error || (walk->seen && directory->n_trees == walk->seen->n_trees))
        task_remove(op, STORED_JOIN, 0, walk->directory);
    return 0;
}

static void walk_directory(void *argument)
{
    struct walk *walk = argument;
    uint32_t partition = id_partition(walk->directory);
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = walk->directory;
    request.limit = PAGE_ENTRIES;
    int error = remote_get_inode(walk->engine, walk->directory, &walk->seen);
    while (!error && !walk->error) {
        g_auto(rpc_reply) reply = {0};
        error = remote_call(walk->engine, &method_list, partition, &request, &reply);
        if (error)
            break;
        const Pb__Listing *listing = reply.body;
        join_entries(walk, listing);
        if (listing->at_end || !listing->n_entries)
            break;
        request.after_cookie = name_cookie(
            walk->directory, span_of_field(listing->entries[listing->n_entries - 1]->name));
    }
    if (!walk->error)
        walk->error =
            error && error != -ESTALE ? error : op_run(walk->engine, partition, finish_walk, walk);
    message_free(walk->seen);
}

struct walks {
    size_t count;
    struct walk at[DIRECTORIES_AT_ONCE];
};

static int find_walks(struct op *op, const void *argument)
{
    struct walks *walks = (void *)argument;
    struct records tasks = {0};
    int error = content_allow_upkeep(op); /* a restore may have yet to load the entries */
    if (!error)
        error = tasks_load(op, STORED_JOIN, 0, &pb__empty__descriptor, DIRECTORIES_AT_ONCE, &tasks);
    walks->count = tasks.count;
    for (size_t i = 0; i < tasks.count; i++)
        walks->at[i] = (struct walk){op->engine, tasks.at[i].number};
    if (tasks.count) /* a power cut must not leave entries in a tree without their directory */
        op_need_disk(op);
    return error;
}

static int walk_directories(void *context, uint32_t partition)
{
    struct trees *trees = context;
    struct walks walks = {0};
    int error = op_run(trees->engine, partition, find_walks, &walks);
    if (error)
        return error;
    struct fiber_group group = {0};
    for (size_t i = 0; i < walks.count; i++)
        fiber_group_spawn(trees->env, &group, walk_directory, &walks.at[i]);
    fiber_group_join(trees->env, &group);
    return walks.count ? TASK_AGAIN : 0;
}

void join_start(struct trees *trees)
{
    task_create_stored(trees->engine, STORED_JOIN,
                       &(struct task_spec){walk_directories, trees, PERIOD_NS});
    op_serve(trees->engine, &method_create_tree, handle_create_tree);
    op_serve(trees->engine, &method_join, handle_join);
    op_serve(trees->engine, &method_joined, handle_joined);
}
