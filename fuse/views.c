#include "fuse/views.h"

#include <sodium.h>

#include "client/trees/trees.h"
#include "client/view/view.h"
#include "format/trees.h"
#include "fuse/caller.h"
#include "fuse/disarm.h"
#include "fuse/kernel_cache.h"
#include "fuse/locks.h"
#include "fuse/squash.h"

#define VIEW_BIT (UINT64_C(1) << 63) /* which no inode number has */
#define TIMEOUT_S 1.0                /* only a view's own calls change it */
#define SECRET_BYTES 16

struct room {
    struct mount mount; /* first, so that a handler's pointer leads here */
    char *name;         /* its key in the table of rooms */
    uint64_t root;
    uint32_t generation;
    bool is_shelf, is_over;
    uid_t uid;
    GHashTable *nodes; /* by inode number */
    unsigned users;    /* nodes, requests, and whoever began it */
};

struct node {
    uint64_t ino; /* first, as the key of its table */
    struct room *room;
    uint64_t lookups;
    bool was_run;
};

struct views {
    struct mount *mount;
    GHashTable *rooms;
    GHashTable *entered; /* fiber -> room */
};

struct mount *mount_of(fuse_req_t request)
{
    struct mount *mount = fuse_req_userdata(request);
    GHashTable *entered = mount->views->entered;
    struct room *room =
        g_hash_table_size(entered) ? g_hash_table_lookup(entered, fiber_self()) : NULL;
    return room ? &room->mount : mount;
}

/* ---- Rooms and their nodes ---- */

static void room_free(void *argument)
{
    struct room *room = argument;
    g_hash_table_unref(room->nodes);
    locks_destroy(room->mount.locks);
    g_free(room->name);
    g_free(room);
}

/* Takes the name and the face over. */
static struct room *room_create(struct views *views, char *name, struct client *face)
{
    struct room *room = g_new(struct room, 1);
    *room = (struct room){*views->mount, name, view_root(face), view_generation(face)};
    room->mount.client = face;
    room->mount.locks = locks_create();
    room->mount.is_view = true;
    room->nodes = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    g_hash_table_insert(views->rooms, name, room);
    return room;
}

static void room_release(struct room *room)
{
    struct client *face = room->mount.client;
    if (--room->users)
        return;
    g_hash_table_remove(room->mount.views->rooms, room->name);
    view_release(face);
}

/* Generation 0 is the tree's shelf. No entry's name has a slash, so none finds these. */
static struct room *room_of_tree(struct views *views, uint64_t tree, uint32_t generation)
{
    g_autofree char *name = g_strdup_printf("%" G_GUINT64_FORMAT "/%u", tree, generation);
    struct room *room = g_hash_table_lookup(views->rooms, name);
    if (room)
        return room;
    struct client *client = views->mount->client;
    room = room_create(views, g_steal_pointer(&name),
                       generation ? snapshot_view(client, tree, generation)
                                  : shelf_view(client, tree));
    room->is_shelf = !generation;
    return room;
}

static struct node *node_of(uint64_t node_id)
{
    return node_id & VIEW_BIT ? (void *)(uintptr_t)(node_id & ~VIEW_BIT) : NULL; /* NOLINT */
}

/* A snapshot's file is not the live one, or cp would refuse to copy one over the other. */
static uint64_t shown_ino(const struct room *room, uint64_t ino)
{
    if (!room->generation && !room->is_shelf)
        return ino;
    uint64_t salt = ((uint64_t)room->generation + 1) * UINT64_C(0x9e3779b97f4a7c15);
    return (ino ^ salt >> 2) | VIEW_BIT >> 1;
}

static struct fuse_entry_param give_node(struct room *room, const struct stat *stat)
{
    uint64_t ino = stat->st_ino;
    struct node *node = g_hash_table_lookup(room->nodes, &ino);
    if (!node) {
        node = g_memdup2(&(struct node){ino, room}, sizeof *node);
        g_hash_table_add(room->nodes, node);
        room->users++;
    }
    node->lookups++;
    struct fuse_entry_param reply = {(uintptr_t)node | VIEW_BIT, 0, *stat, TIMEOUT_S, TIMEOUT_S};
    reply.attr.st_ino = shown_ino(room, ino);
    if (disarm_attributes(&reply.attr, room->generation))
        reply.attr_timeout = reply.entry_timeout = 0;
    return reply;
}

bool views_forget(struct views *views, uint64_t node_id, uint64_t lookups)
{
    struct node *node = node_of(node_id);
    if (node && (node->lookups -= MIN(lookups, node->lookups)) == 0) {
        struct room *room = node->room;
        g_hash_table_remove(room->nodes, node);
        room_release(room);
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
    if ((node ? node->room : NULL) != (second ? second->room : NULL))
        return -EXDEV;
    if (!node || !second)
        return 0;
    header->nodeid = node->ino;
    if (header->opcode == FUSE_OPEN && ((struct fuse_open_in *)(header + 1))->flags & OPENED_TO_RUN)
        node->was_run = true;
    if (second_id)
        *second_id = second->ino;
    *out = &node->room->mount;
    node->room->users++;
    g_hash_table_insert(views->entered, fiber_self(), node->room);
    return 0;
}

void views_leave(struct views *views)
{
    void *room;
    if (g_hash_table_size(views->entered) &&
        g_hash_table_steal_extended(views->entered, fiber_self(), NULL, &room))
        room_release(room);
}

static int enter_by_name(struct room *room, struct fuse_entry_param *out)
{
    struct client_attr attr;
    room->users++;
    int error = client_getattr(room->mount.client, room->root, &attr);
    if (!error) {
        *out = give_node(room, &attr.stat);
        out->entry_timeout = 0; /* so that the user is checked each time */
    }
    room_release(room);
    return error == -ESTALE ? -ENOENT : error;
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
        return enter_by_name(room_of_tree(mount->views, directory, 0), out);
    }
    struct room *room = g_hash_table_lookup(mount->views->rooms, name);
    if (!room || room->is_over || directory != mount->root ||
        (fuse_req_ctx(request)->uid != room->uid && !caller_is_capable(request, CAP_DAC_OVERRIDE)))
        return -ENOENT;
    return enter_by_name(room, out);
}

static struct fuse_entry_param give_entry(struct mount *mount, uint64_t directory, struct span name,
                                          const struct client_entry *entry)
{
    struct room *room = (struct room *)mount;
    if (!mount->is_view)
        return kernel_cache_give_entry(mount->cache, directory, name, entry);
    if (!room->is_shelf)
        return give_node(room, &entry->attr.stat);
    struct fuse_entry_param reply =
        give_node(room_of_tree(mount->views, room->root, entry->snapshot), &entry->attr.stat);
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
    return mount->is_view ? shown_ino((struct room *)mount, ino) : ino;
}

double views_give_attr(struct mount *mount, struct client_attr *attr, bool for_getattr)
{
    if (!mount->is_view)
        return kernel_cache_give_attr(mount->cache, attr);
    struct room *room = (struct room *)mount;
    uint64_t ino = attr->stat.st_ino;
    attr->stat.st_ino = shown_ino(room, ino);
    struct stat harmless = attr->stat;
    if (!disarm_attributes(&harmless, room->generation))
        return TIMEOUT_S;
    const struct node *node = g_hash_table_lookup(room->nodes, &ino);
    if (!for_getattr || !node || !disarm_can_show() ||
        !kernel_cache_drop_attr(mount->cache, (uintptr_t)node | VIEW_BIT))
        attr->stat = harmless;
    return 0;
}

bool views_hide_capabilities(struct mount *mount, uint64_t ino, size_t room_bytes)
{
    if (!mount->is_view || !disarm_may_be_exec(room_bytes))
        return false;
    const struct node *node = g_hash_table_lookup(((struct room *)mount)->nodes, &ino);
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
    struct room *room = room_create(views, g_strconcat(".rfs-txn-", digits, NULL),
                                    transaction_begin(views->mount->client, true));
    room->root = views->mount->root;
    room->uid = uid;
    room->users++;
    *name = room->name;
    return &room->mount;
}

void views_end(struct mount *transaction)
{
    struct room *room = (struct room *)transaction;
    room->is_over = true;
    transaction_abort(transaction->client);
    room_release(room);
}

struct views *views_create(struct mount *mount)
{
    struct views *views = g_new(struct views, 1);
    *views = (struct views){mount, g_hash_table_new_full(g_str_hash, g_str_equal, NULL, room_free),
                            g_hash_table_new(NULL, NULL)};
    return views;
}

void views_destroy(struct views *views)
{
    g_hash_table_unref(views->rooms);
    g_hash_table_unref(views->entered);
    g_free(views);
}
