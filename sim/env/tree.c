#include "sim/env/tree.h"

#include <errno.h>

struct node {
    struct file_content *content; /* NULL for a folder */
    GTree *seen, *saved;          /* name -> node */
    GQueue unsynced;
};

/* One step that happens whole: a name goes, a name comes, or both. */
struct naming {
    char *gone, *come;
    struct node *node;
};

struct tree {
    struct node *home, *root; /* of relative paths, and of absolute ones */
    uint64_t used_bytes;
};

/* Where a path leads. `name` is NULL for the root. */
typedef struct {
    struct node *folder, *node;
    char *name;
} place;

static void place_clear(place *at)
{
    g_free(at->name);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(place, place_clear)

/* ---- Nodes ---- */

static void naming_free(void *item)
{
    struct naming *naming = item;
    g_free(naming->gone);
    g_free(naming->come);
    g_clear_pointer(&naming->node, tree_node_release);
    g_free(naming);
}

static void node_clear(void *item)
{
    struct node *node = item;
    g_clear_pointer(&node->content, file_content_destroy);
    g_clear_pointer(&node->seen, g_tree_unref);
    g_clear_pointer(&node->saved, g_tree_unref);
    g_queue_clear_full(&node->unsynced, naming_free);
}

void tree_node_release(struct node *node)
{
    g_rc_box_release_full(node, node_clear);
}

static void release_item(void *item)
{
    tree_node_release(item);
}

static int compare_names(gconstpointer a, gconstpointer b, gpointer unused)
{
    return strcmp(a, b);
}

static struct node *folder_create(void)
{
    struct node *node = g_rc_box_new0(struct node);
    node->seen = g_tree_new_full(compare_names, NULL, g_free, release_item);
    node->saved = g_tree_new_full(compare_names, NULL, g_free, release_item);
    return node;
}

struct file_content *tree_node_content(struct node *node)
{
    return node->content;
}

static void apply(GTree *names, const struct naming *naming)
{
    if (naming->gone)
        g_tree_remove(names, naming->gone);
    if (naming->come)
        g_tree_replace(names, g_strdup(naming->come), g_rc_box_acquire(naming->node));
}

static void change_names(struct node *folder, const char *gone, const char *come, struct node *node)
{
    struct naming *naming = g_new(struct naming, 1);
    *naming = (struct naming){g_strdup(gone), g_strdup(come), node ? g_rc_box_acquire(node) : NULL};
    apply(folder->seen, naming);
    g_queue_push_tail(&folder->unsynced, naming);
}

static void save_names(struct node *folder, uint64_t count)
{
    for (; count > 0; count--) {
        struct naming *naming = g_queue_pop_head(&folder->unsynced);
        apply(folder->saved, naming);
        naming_free(naming);
    }
}

/* ---- Paths ---- */

static int find(struct tree *tree, const char *path, place *at)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    at->node = *path == '/' ? tree->root : tree->home;
    for (char **name = names; *name; name++) {
        if (!**name || strcmp(*name, ".") == 0)
            continue;
        if (!at->node)
            return -ENOENT;
        if (at->node->content)
            return -ENOTDIR;
        at->folder = at->node;
        at->node = g_tree_lookup(at->folder->seen, *name);
        g_free(at->name);
        at->name = g_strdup(*name);
    }
    return 0;
}

static int find_existing(struct tree *tree, const char *path, place *at)
{
    int error = find(tree, path, at);
    return error ? error : at->node ? 0 : -ENOENT;
}

static int find_folder(struct tree *tree, const char *path, place *at)
{
    int error = find_existing(tree, path, at);
    return error ? error : at->node->content ? -ENOTDIR : 0;
}

struct tree *tree_create(void)
{
    struct tree *tree = g_new0(struct tree, 1);
    tree->home = folder_create();
    tree->root = folder_create();
    return tree;
}

void tree_destroy(struct tree *tree)
{
    tree_node_release(tree->home);
    tree_node_release(tree->root);
    g_free(tree);
}

uint64_t tree_used_bytes(const struct tree *tree)
{
    return tree->used_bytes;
}

bool tree_has(struct tree *tree, const char *path)
{
    g_auto(place) at = {0};
    return find_existing(tree, path, &at) == 0;
}

int tree_open(struct tree *tree, const char *path, bool create, struct node **out)
{
    g_auto(place) at = {0};
    int error = create ? find(tree, path, &at) : find_existing(tree, path, &at);
    if (error)
        return error;
    if (at.node && !at.node->content)
        return -EISDIR;
    if (at.node) {
        *out = g_rc_box_acquire(at.node);
        return 0;
    }
    *out = g_rc_box_new0(struct node);
    (*out)->content = file_content_create(&tree->used_bytes);
    change_names(at.folder, NULL, at.name, *out);
    return 0;
}

int tree_make_folder(struct tree *tree, const char *path)
{
    g_auto(place) at = {0};
    int error = find(tree, path, &at);
    if (error)
        return error;
    if (at.node)
        return at.node->content ? -EEXIST : 0;
    struct node *folder = folder_create();
    change_names(at.folder, NULL, at.name, folder);
    tree_node_release(folder);
    return 0;
}

int tree_rename(struct tree *tree, const char *from, const char *to)
{
    g_auto(place) source = {0};
    g_auto(place) target = {0};
    int error = find_existing(tree, from, &source);
    if (!error)
        error = find(tree, to, &target);
    if (error)
        return error;
    if (!source.name || !target.name)
        return -EBUSY;
    if (target.node && !target.node->content)
        return -EISDIR;
    if (source.folder == target.folder) {
        change_names(source.folder, source.name, target.name, source.node);
        return 0;
    }
    /* It is saved at once, so that a power cut finds the file under exactly one name. */
    change_names(target.folder, NULL, target.name, source.node);
    change_names(source.folder, source.name, NULL, NULL);
    save_names(target.folder, target.folder->unsynced.length);
    save_names(source.folder, source.folder->unsynced.length);
    return 0;
}

int tree_remove(struct tree *tree, const char *path)
{
    g_auto(place) at = {0};
    int error = find_existing(tree, path, &at);
    if (error)
        return error;
    if (!at.name)
        return -EBUSY;
    if (!at.node->content && g_tree_nnodes(at.node->seen))
        return -ENOTEMPTY;
    change_names(at.folder, at.name, NULL, NULL);
    return 0;
}

int tree_sync_folder(struct tree *tree, const char *path)
{
    g_auto(place) at = {0};
    int error = find_folder(tree, path, &at);
    if (!error)
        save_names(at.node, at.node->unsynced.length);
    return error;
}

int tree_list(struct tree *tree, const char *path, GPtrArray **out)
{
    g_auto(place) at = {0};
    int error = find_folder(tree, path, &at);
    if (error)
        return error;
    *out = g_ptr_array_new_with_free_func(g_free);
    for (GTreeNode *entry = g_tree_node_first(at.node->seen); entry;
         entry = g_tree_node_next(entry))
        g_ptr_array_add(*out, g_strdup(g_tree_node_key(entry)));
    return 0;
}

static void collect_paths(struct node *folder, const char *prefix, GPtrArray *paths)
{
    for (GTreeNode *entry = g_tree_node_first(folder->seen); entry;
         entry = g_tree_node_next(entry)) {
        struct node *node = g_tree_node_value(entry);
        g_autofree char *path = g_build_filename(prefix, g_tree_node_key(entry), NULL);
        if (node->content)
            g_ptr_array_add(paths, g_steal_pointer(&path));
        else
            collect_paths(node, path, paths);
    }
}

GPtrArray *tree_file_paths(struct tree *tree)
{
    GPtrArray *paths = g_ptr_array_new_with_free_func(g_free);
    collect_paths(tree->root, "/", paths);
    collect_paths(tree->home, "", paths);
    return paths;
}

/* ---- Power cuts ---- */

static void cut_power(struct node *node, struct rng *rng)
{
    if (node->content) {
        file_content_cut_power(node->content, rng);
        return;
    }
    if (rng && rng_chance(rng, 0.6))
        save_names(node, rng_between(rng, 0, node->unsynced.length));
    g_queue_clear_full(&node->unsynced, naming_free);
    g_tree_remove_all(node->seen);
    for (GTreeNode *entry = g_tree_node_first(node->saved); entry;
         entry = g_tree_node_next(entry)) {
        struct naming naming = {NULL, g_tree_node_key(entry), g_tree_node_value(entry)};
        apply(node->seen, &naming);
        cut_power(naming.node, rng);
    }
}

void tree_cut_power(struct tree *tree, struct rng *rng)
{
    cut_power(tree->home, rng);
    cut_power(tree->root, rng);
}
