#include "fuse/views/views.h"

#include <linux/capability.h>
#include <sodium.h>
#include <sys/utsname.h>

#include "client/trees/trees.h"
#include "client/view/view.h"
#include "format/trees.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/locks/locks.h"
#include "fuse/rights/rights.h"

#define VIEW_BIT (UINT64_C(1) << 63) /* which no inode number has */
#define TIMEOUT_S 1.0                /* only a view's own calls change it */
#define SECRET_BYTES 16

struct mounted_view {
    struct mount mount; /* first, so that a handler's pointer leads here */
    char *name;         /* its key in the table of views */
    uint64_t root;
    uint32_t generation;
    bool lists_snapshots, is_over;
    uid_t uid;
    GHashTable *nodes; /* by inode number */
    unsigned users;    /* nodes, requests, and whoever began it */
};

struct node {
    uint64_t ino; /* first, as the key of its table */
    struct mounted_view *view;
    uint64_t lookups;
    bool was_run;
};

struct views {
    struct mount *mount;
    GHashTable *by_name;
};

/* ---- Set-id programs and devices ---- */

/*
 * A snapshot or a transaction acts as if it were mounted nosuid and nodev. What root
 * has removed or closed in the live tree would otherwise go on conferring rights there.
 *
 * The kernel runs set-id programs and opens devices by the attributes that it keeps, without
 * asking. So it is given harmless ones to keep. Copies and backups need the true ones, which stat
 * still shows: the kernel hands the answer to a getattr on, but does not keep it if the inode has
 * been invalidated since it asked (fuse_change_attributes() and fuse_do_getattr() in Linux's
 * fs/fuse).
 */

/* From then on it also leaves the clearing of set-id bits to us, and need not know of them. */
#define FIRST_KERNEL "5.11"

/* Is this a kernel that can be shown attributes without keeping them? */
static bool nosuid_can_show(void)
{
    struct utsname kernel;
    return uname(&kernel) == 0 && strverscmp(kernel.release, FIRST_KERNEL) >= 0;
}

/* Makes the attributes harmless. Returns false if they were. */
static bool nosuid_strip(struct stat *stat, bool in_snapshot)
{
    bool is_device = S_ISCHR(stat->st_mode) || S_ISBLK(stat->st_mode);
    bool sets_id = S_ISREG(stat->st_mode) && (stat->st_mode & (S_ISUID | S_ISGID));
    if ((!is_device && !sets_id) || (!in_snapshot && !nosuid_can_show()))
        return false;
    stat->st_mode &= is_device ? S_IFMT : ~(mode_t)(S_ISUID | S_ISGID);
    /* No capability counts for an inode without an owner; but nor could it be removed. */
    if (is_device && in_snapshot)
        stat->st_uid = (uid_t)-1;
    return true;
}

/* ---- Views and their nodes ---- */

static void free_view(void *argument)
{
    struct mounted_view *view = argument;
    g_hash_table_unref(view->nodes);
    locks_destroy(view->mount.locks);
    g_free(view->name);
    g_free(view);
}

/* Takes the name and the face over. */
static struct mounted_view *add_view(struct views *views, char *name, struct client *face)
{
    struct mounted_view *view = g_new(struct mounted_view, 1);
    *view = (struct mounted_view){*views->mount, name, client_root(face), client_generation(face)};
    view->mount.client = face;
    view->mount.locks = locks_create();
    view->mount.is_view = true;
    view->nodes = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    g_hash_table_insert(views->by_name, name, view);
    return view;
}

static void release_view(struct mounted_view *view)
{
    struct client *face = view->mount.client;
    if (--view->users)
        return;
    g_hash_table_remove(view->mount.views->by_name, view->name);
    view_release(face);
}

/* Generation 0 is the tree's snapshot directory. No entry's name has a slash, so none finds these.
 */
static struct mounted_view *tree_view(struct views *views, uint64_t tree, uint32_t generation)
{
    g_autofree char *name = g_strdup_printf("%" G_GUINT64_FORMAT "/%u", tree, generation);
    struct mounted_view *view = g_hash_table_lookup(views->by_name, name);
    if (view)
        return view;
    struct client *client = views->mount->client;
    view =
        add_view(views, g_steal_pointer(&name),
                 generation ? snapshot_view(client, tree, generation) : shelf_view(client, tree));
    view->lists_snapshots = !generation;
    return view;
}

static struct node *node_of(uint64_t node_id)
{
    return node_id & VIEW_BIT ? (void *)(uintptr_t)(node_id & ~VIEW_BIT) : NULL; /* NOLINT */
}

/* A snapshot's file is not the live one, or cp would refuse to copy one over the other. */
static uint64_t shown_ino(const struct mounted_view *view, uint64_t ino)
{
    if (!view->generation && !view->lists_snapshots)
        return ino;
    uint64_t salt = ((uint64_t)view->generation + 1) * UINT64_C(0x9e3779b97f4a7c15);
    return (ino ^ salt >> 2) | VIEW_BIT >> 1;
}

static struct fuse_entry_param give_node(struct mounted_view *view, const struct stat *stat)
{
    uint64_t ino = stat->st_ino;
    struct node *node = g_hash_table_lookup(view->nodes, &ino);
    if (!node) {
        node = g_memdup2(&(struct node){ino, view}, sizeof *node);
        g_hash_table_add(view->nodes, node);
        view->users++;
    }
    node->lookups++;
    struct fuse_entry_param reply = {(uintptr_t)node | VIEW_BIT, 0, *stat, TIMEOUT_S, TIMEOUT_S};
    reply.attr.st_ino = shown_ino(view, ino);
    if (nosuid_strip(&reply.attr, view->generation))
        reply.attr_timeout = reply.entry_timeout = 0;
    return reply;
}

bool views_forget(struct views *views, uint64_t node_id, uint64_t lookups)
{
    struct node *node = node_of(node_id);
    if (node && (node->lookups -= MIN(lookups, node->lookups)) == 0) {
        struct mounted_view *view = node->view;
        g_hash_table_remove(view->nodes, node);
        release_view(view);
    }
    return node != NULL;
}

/* ---- Requests ---- */

static uint64_t *second_node_id(struct fuse_in_header *header)
{
    void *arguments = header + 1;
    if (header->opcode == FUSE_RENAME || header->opcode == FUSE_RENAME2)
        return &((struct fuse_rename_in *)arguments)->newdir;
    return header->opcode == FUSE_LINK ? &((struct fuse_link_in *)arguments)->oldnodeid : NULL;
}

int views_enter(struct views *views, struct fuse_in_header *header, struct mount **out)
{
    *out = views->mount;
    if (header->opcode == FUSE_FORGET)
        return 0;
    uint64_t *second_id = second_node_id(header);
    struct node *node = node_of(header->nodeid), *second = second_id ? node_of(*second_id) : node;
    if ((node ? node->view : NULL) != (second ? second->view : NULL))
        return -EXDEV;
    if (!node || !second)
        return 0;
    header->nodeid = node->ino;
    if (header->opcode == FUSE_OPEN && ((struct fuse_open_in *)(header + 1))->flags & OPENED_TO_RUN)
        node->was_run = true;
    if (second_id)
        *second_id = second->ino;
    *out = &node->view->mount;
    node->view->users++;
    g_hash_table_insert(views->mount->entered, fiber_self(), node->view);
    return 0;
}

void views_leave(struct views *views)
{
    void *view;
    if (g_hash_table_size(views->mount->entered) &&
        g_hash_table_steal_extended(views->mount->entered, fiber_self(), NULL, &view))
        release_view(view);
}

void views_switch(struct views *views, uint64_t node_id)
{
    struct node *node = node_of(node_id);
    views_leave(views);
    if (!node)
        return;
    node->view->users++;
    g_hash_table_insert(views->mount->entered, fiber_self(), node->view);
}

void views_drop_inode(struct mount *mount, uint64_t ino, uint64_t until_ns)
{
    const struct node *node =
        mount->is_view ? g_hash_table_lookup(((struct mounted_view *)mount)->nodes, &ino) : NULL;
    if (!mount->is_view)
        kernel_cache_drop_inode(mount, ino, true, until_ns);
    else if (node)
        kernel_cache_drop_pages(mount->cache, (uintptr_t)node | VIEW_BIT, until_ns);
}

static int enter_by_name(struct mounted_view *view, struct fuse_entry_param *out)
{
    struct client_attr attr;
    view->users++;
    int error = client_getattr(view->mount.client, view->root, &attr);
    if (!error) {
        *out = give_node(view, &attr.stat);
        out->entry_timeout = 0; /* so that the user is checked each time */
    }
    release_view(view);
    return error == -ESTALE ? -ENOENT : error;
}

bool views_may_have_name(struct mount *mount, const char *name)
{
    return g_str_equal(name, SHELF_NAME) || g_hash_table_contains(mount->views->by_name, name);
}

int views_lookup(fuse_req_t request, uint64_t directory, const char *name,
                 struct fuse_entry_param *out)
{
    struct mount *mount = mount_of(request);
    if (mount->is_view || name[0] != '.')
        return -ENOENT;
    if (g_str_equal(name, SHELF_NAME)) {
        bool is_tree;
        int error = trees_is_root(mount->client, directory, &is_tree);
        if (error || !is_tree)
            return error ? error : -ENOENT;
        return enter_by_name(tree_view(mount->views, directory, 0), out);
    }
    struct mounted_view *view = g_hash_table_lookup(mount->views->by_name, name);
    if (!view || view->is_over || directory != mount->root ||
        (fuse_req_ctx(request)->uid != view->uid && !caller_is_capable(request, CAP_DAC_OVERRIDE)))
        return -ENOENT;
    return enter_by_name(view, out);
}

static struct fuse_entry_param give_entry(struct mount *mount, uint64_t directory, struct span name,
                                          const struct client_entry *entry)
{
    struct mounted_view *view = (struct mounted_view *)mount;
    if (!mount->is_view)
        return kernel_cache_give_entry(mount->cache, directory, name, entry);
    if (!view->lists_snapshots)
        return give_node(view, &entry->attr.stat);
    struct fuse_entry_param reply =
        give_node(tree_view(mount->views, view->root, entry->snapshot), &entry->attr.stat);
    reply.entry_timeout = 0; /* another mount may delete it, and take a new one of that name */
    return reply;
}

/* The kernel lets root through any directory, so each step has to come to squash_request(). */
struct fuse_entry_param views_give_entry(struct mount *mount, uint64_t directory, struct span name,
                                         const struct client_entry *entry)
{
    struct fuse_entry_param reply = give_entry(mount, directory, name, entry);
    if (squash_is_on(mount))
        reply.entry_timeout = 0;
    return reply;
}

uint64_t views_shown_ino(struct mount *mount, uint64_t ino)
{
    return mount->is_view ? shown_ino((struct mounted_view *)mount, ino) : ino;
}

double views_give_attr(struct mount *mount, struct client_attr *attr, bool for_getattr)
{
    if (!mount->is_view)
        return kernel_cache_give_attr(mount->cache, attr);
    struct mounted_view *view = (struct mounted_view *)mount;
    uint64_t ino = attr->stat.st_ino;
    attr->stat.st_ino = shown_ino(view, ino);
    struct stat harmless = attr->stat;
    if (!nosuid_strip(&harmless, view->generation))
        return TIMEOUT_S;
    const struct node *node = g_hash_table_lookup(view->nodes, &ino);
    if (!for_getattr || !node || !nosuid_can_show() ||
        !kernel_cache_drop_attr(mount->cache, (uintptr_t)node | VIEW_BIT))
        attr->stat = harmless;
    return 0;
}

/* execve's own request has room for every form. For getxattr, the kernel asks for the size first,
 * and then for just so much. */
bool views_hide_capabilities(struct mount *mount, uint64_t ino, size_t value_bytes)
{
    if (!mount->is_view || value_bytes < XATTR_CAPS_SZ)
        return false;
    const struct node *node = g_hash_table_lookup(((struct mounted_view *)mount)->nodes, &ino);
    return !node || node->was_run;
}

/* ---- Transactions ---- */

struct mount *views_begin(struct views *views, uid_t uid, const char **name)
{
    uint8_t secret[SECRET_BYTES];
    char digits[2 * SECRET_BYTES + 1];
    randombytes_buf(secret, sizeof secret);
    sodium_bin2hex(digits, sizeof digits, secret, sizeof secret);
    /* The kernel does not say which of its looks at a file the program is shown. */
    struct mounted_view *view = add_view(views, g_strconcat(".rfs-txn-", digits, NULL),
                                         transaction_begin(views->mount->client, true));
    view->root = views->mount->root;
    view->uid = uid;
    view->users++;
    *name = view->name;
    return &view->mount;
}

int views_review(struct mount *transaction, GBytes **out)
{
    struct mounted_view *view = (struct mounted_view *)transaction;
    view->users++;
    int error = transaction_review(transaction->client, view->root, out);
    release_view(view);
    return error;
}

void views_end(struct mount *transaction)
{
    struct mounted_view *view = (struct mounted_view *)transaction;
    view->is_over = true;
    transaction_abort(transaction->client);
    release_view(view);
}

struct views *views_create(struct mount *mount)
{
    struct views *views = g_new(struct views, 1);
    *views = (struct views){mount, g_hash_table_new_full(g_str_hash, g_str_equal, NULL, free_view)};
    return views;
}

void views_destroy(struct views *views)
{
    g_hash_table_unref(views->by_name);
    g_free(views);
}
