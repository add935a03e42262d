#include "client/file/node.h"

#include "client/file/allocator.h"
#include "client/file/buffer.h"
#include "client/file/layout.h"

#define KEPT_SHARE 16

struct node *node_find(struct files *files, uint64_t ino)
{
    return g_hash_table_lookup(files->nodes, &ino);
}

struct node *node_ref(struct node *node)
{
    node->users++;
    return node;
}

struct node *node_acquire(struct files *files, uint64_t ino)
{
    struct node *node = node_find(files, ino);
    if (!node) {
        node = g_new0(struct node, 1);
        node->files = files;
        node->ino = ino;
        node->recent_link.data = node;
        g_hash_table_insert(files->nodes, &node->ino, node);
        g_queue_push_tail_link(&files->recent, &node->recent_link);
        files->kept_bytes += sizeof *node;
    }
    node_touch(node_ref(node));
    return node;
}

void node_free(struct node *node)
{
    struct files *files = node->files;
    while (node->buffers.length)
        buffer_end(node);
    g_clear_pointer(&node->slice, open_slice_unref);
    layout_forget(node);
    g_hash_table_remove(files->nodes, &node->ino);
    g_queue_unlink(&files->recent, &node->recent_link);
    files->kept_bytes -= sizeof *node + (node->room ? sizeof *node->room : 0);
    g_free(node->room);
    g_free(node);
}

void node_unref(struct node *node)
{
    g_assert(node->users);
    if (--node->users)
        return;
    if (!node->windows && !node->committed.version && !node->unsynced && !node->lost &&
        !node->write_error)
        node_free(node);
}

static void move_to_back(struct node *node)
{
    g_queue_unlink(&node->files->recent, &node->recent_link);
    g_queue_push_tail_link(&node->files->recent, &node->recent_link);
}

void node_touch(struct node *node)
{
    struct files *files = node->files;
    move_to_back(node);
    /* A few at a time, since all of them may be in use. */
    for (int i = 0; i < 64 && files->kept_bytes > files_share(files, KEPT_SHARE); i++) {
        struct node *oldest = g_queue_peek_head(&files->recent);
        if (!oldest->users) {
            node_free(oldest);
            continue;
        }
        layout_forget(oldest);
        move_to_back(oldest);
        if (oldest == node)
            break;
    }
}

void node_observe(struct node *node, const Pb__Inode *inode)
{
    node->size = inode->size;
    node->copies = inode->copies;
    node->lazy = inode->lazy;
    if (inode->version >= node->committed.version)
        room_observe(node, inode);
}

static uint64_t cut_epoch(const struct node *node)
{
    const struct map *map = router_map(node->files->client->router);
    const Pb__Partition *partition = map ? map_partition(map, id_partition(node->ino)) : NULL;
    return partition ? partition->cut_epoch : 0;
}

void node_check_loss(struct node *node, const Pb__Written *written, const Pb__Inode *inode,
                     unsigned changes)
{
    if (node->unsynced && written_is_lost(written, inode, changes)) {
        node->lost = true;
        node->loss_told = false;
    }
}

static void note_change(struct node *node, const Pb__Inode *inode, unsigned changes)
{
    node_check_loss(node, &node->written, inode, changes);
    node->written = written_as(inode);
    node->written_size = inode->size;
    node->write_error = inode->write_error;
    node->unsynced = true;
    node->refused = false;
}

void node_confirm_edit(struct node *node, const Pb__Inode *inode)
{
    /* Its answer may cross another's, which then stands for both. */
    if (node->buffers.length || (node->written.cut_epoch == inode->cut_epoch &&
                                 inode->data_version < node->written.data_version))
        return;
    note_change(node, inode, inode->size != node->written_size);
}

void node_confirm(struct node *node, const Pb__Inode *inode)
{
    note_change(node, inode, 1);
    node_observe(node, inode);
    room_observe(node, inode);
    node->committed = *inode;
    node->committed.name = node->committed.target = (ProtobufCBinaryData){0};
    node->committed.shards = NULL;
    node->committed.n_trees = node->committed.n_reserved = 0;
    node->committed.trees = node->committed.reserved = NULL;
    node->committed_cut_epoch = cut_epoch(node);
    node->committed_ns = env_now(node->files->env);
}

/* An answer may arrive after a later commit has emptied the buffers that would have mended it. */
static void catch_up(const struct node *node, Pb__Inode *inode)
{
    const Pb__Inode *newer = &node->committed;
    if (inode->version >= newer->version || node->committed_cut_epoch != cut_epoch(node))
        return;
    inode->size = newer->size;
    inode->stored_bytes = newer->stored_bytes;
    inode->reserved_bytes = newer->reserved_bytes;
    inode->atime_sec = newer->atime_sec;
    inode->atime_nsec = newer->atime_nsec;
    inode->mtime_sec = newer->mtime_sec;
    inode->mtime_nsec = newer->mtime_nsec;
    inode->ctime_sec = newer->ctime_sec;
    inode->ctime_nsec = newer->ctime_nsec;
}

void files_adjust(struct files *files, Pb__Inode *inode)
{
    struct node *node = node_find(files, inode->ino);
    if (node) {
        catch_up(node, inode);
        node_observe(node, inode);
        buffers_adjust(node, inode);
    }
    inode->stored_bytes = MIN(inode->stored_bytes, inode->size);
}
