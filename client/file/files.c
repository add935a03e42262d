#include "client/file/files.h"

#include "client/file/allocator.h"
#include "client/file/buffer.h"
#include "client/file/layout.h"

#define TIDY_PERIOD_NS MILLISECONDS(250)

static void hurry(void *files)
{
    buffers_close_all(files);
}

/* For a loss (session/life.c): tells the handles whose writes will be dropped. */
static void drop_buffered(struct files *files)
{
    for (GList *link = files->writing.head; link; link = link->next) {
        struct node *node = link->data;
        if (!node->buffers.length)
            continue;
        node->error = -EIO;
        node->error_count++;
        late_note_here(node);
        buffers_close(node);
    }
}

struct files *files_create(struct client *client)
{
    struct files *files = g_new0(struct files, 1);
    files->client = client;
    files->env = client->env;
    client->on_layout = layout_take;
    client->on_loss = drop_buffered;
    files->allocator = allocator_create(files);
    files->grants = grants_create(client->env, client->rpc, client->router, hurry, files);
    files->nodes = g_hash_table_new(hash_number, g_int64_equal);
    return files;
}

void files_expect_write(struct files *files)
{
    grants_cover(files->grants, &(struct claim){{PB__CLAIM__KIND__SPACE}}, 1);
}

void open_file_free(struct open_file *file)
{
    if (client_file_may_write(&file->head))
        replace_note_close(file->node);
    ahead_forget(file);
    g_queue_unlink(&file->node->files->open, &file->open_link);
    node_unref(file->node);
    g_free(file);
}

void files_destroy(struct files *files)
{
    for (GList *link = files->recent.head; link; link = link->next)
        node_ref(link->data); /* They all go below, whatever they hold. */
    while (files->open.length)
        open_file_free(g_queue_peek_head(&files->open));
    while (files->recent.length)
        node_free(g_queue_peek_head(&files->recent));
    g_hash_table_unref(files->nodes);
    allocator_destroy(files->allocator);
    grants_destroy(files->grants);
    g_free(files);
}

static void tidy(void *argument)
{
    struct files *files = argument;
    for (bool more = true; more && fiber_sleep(files->env, TIDY_PERIOD_NS) == 0;) {
        more = buffers_tidy(files);
        more |= ahead_tidy(files);
        more |= allocator_tidy(files->allocator);
    }
    files->tidying = false;
}

void files_tidy_later(struct files *files)
{
    if (!files->tidying && !env_stopping(files->env)) {
        files->tidying = true;
        fiber_spawn(files->env, tidy, files);
    }
}

/* ---- Flushing ---- */

int node_flush_last(struct node *node)
{
    struct buffer *buffer = buffers_close(node);
    if (buffer)
        buffer->last = true;
    int error = buffers_flush(node);
    if (!node->buffers.length) {
        g_clear_pointer(&node->slice, open_slice_unref);
        buffers_rest(node);
    }
    return error;
}

int files_flush_inode(struct files *files, uint64_t ino)
{
    struct node *node = node_find(files, ino);
    if (!node || !node->buffers.length)
        return 0;
    int error = buffers_flush(node_ref(node));
    node_unref(node);
    return error;
}

int client_flush_all(struct client *client, uint64_t except_ino)
{
    struct files *files = client->files;
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (GList *link = files->writing.head; link; link = link->next) {
        struct node *node = link->data;
        if (node->ino == except_ino)
            continue;
        buffers_close(node);
        g_array_append_val(inos, node->ino);
    }
    int error = 0;
    for (guint i = 0; i < inos->len && !error; i++)
        error = files_flush_inode(files, g_array_index(inos, uint64_t, i));
    return error;
}

int client_sync(struct client *client)
{
    return client_flush_all(client, 0) ?: durable_sync_all(client);
}

int files_leave(struct files *files)
{
    buffers_close_all(files);
    int result = 0;
    while (files->writing.length) {
        struct node *node = node_ref(g_queue_peek_head(&files->writing));
        uint64_t errors_before = node->error_count;
        int error = node_flush_last(node);
        if (node->error_count != errors_before)
            result = node->error;
        node_unref(node);
        if (error)
            return error;
    }
    allocator_leave(files->allocator);
    grants_leave(files->grants);
    return result;
}

static bool time_is_valid(bool set, struct timespec time)
{
    return !set || time.tv_nsec == UTIME_NOW || (uint64_t)time.tv_nsec < SECONDS(1);
}

static int before_setattr(struct node *node, struct client_setattr *change)
{
    if (change->set_size || change->set_mtime || change->set_atime) {
        if (change->set_size || !time_is_valid(change->set_mtime, change->mtime) ||
            !time_is_valid(change->set_atime, change->atime) || !buffers_take_times(node, change))
            return buffers_flush(node);
        change->set_mtime = change->set_atime = false;
    }
    bool sets_rights = change->set_mode || change->set_uid || change->set_gid;
    return sets_rights ? buffers_take_rights(node, change) : 0;
}

int files_before_setattr(struct files *files, uint64_t ino, struct client_setattr *change)
{
    if (change->set_size)
        replace_note_resize(files, ino, change->size);
    struct node *node = node_find(files, ino);
    if (!node)
        return 0;
    node_ref(node);
    int error = node->buffers.length ? before_setattr(node, change) : 0;
    if (!error && change->set_size && !change->size)
        error = late_forget(node);
    node_unref(node);
    return error;
}

void files_after_resize(struct files *files, const Pb__Inode *inode)
{
    struct node *node = node_acquire(files, inode->ino);
    node_confirm_edit(node, inode);
    node->lost &= inode->size > 0;
    node_unref(node);
}

int node_sync_committed(struct node *node)
{
    uint64_t deadline_ns = session_deadline(node->files->client), covered = node->buffers_ended;
    uint64_t version = node->written.data_version;
    int error;
    while ((error = layout_settle(node, true)) == -EAGAIN)
        if ((error = session_pause(node->files->client, deadline_ns)))
            break;
    if (!error && node->buffers_made == covered && node->written.data_version == version) {
        node->unsynced = false;
        node->settled_by_ns = 0;
    }
    return error;
}

int files_sync_inode(struct files *files, uint64_t ino)
{
    struct node *node = node_acquire(files, ino);
    int error = node_sync_committed(node);
    node_unref(node);
    return error;
}
