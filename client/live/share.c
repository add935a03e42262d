/* Gives a file the bytes of others, by having its primary point it at their slices. */
#include "client/file/buffer.h"
#include "client/live/live.h"

int64_t live_offer(struct client_file *file)
{
    if ((file->flags & O_ACCMODE) == O_WRONLY)
        return -EBADF;
    g_auto(inode_view) view = {0};
    int error = handle_check(&open_file_of(file)->handle);
    if (!error)
        error = files_flush_inode(file->client->files, file->ino);
    if (!error)
        error = session_inode(file->client, file->ino, false, &view);
    return error ? error : (int64_t)view.inode->size;
}

/* Gives as much of the range as its file has. */
static int prepare_source(const struct client_range *range, Pb__ShareSource *out)
{
    pb__share_source__init(out);
    out->ino = range->file->ino;
    out->snapshot = range->file->client->generation;
    out->offset = range->offset;
    int64_t size = client_offer(range->file);
    if (size < 0 || range->offset > FILE_BYTES_MAX)
        return size < 0 ? (int)size : -EINVAL;
    out->size = MIN(range->size, (uint64_t)size - MIN((uint64_t)size, range->offset));
    return 0;
}

/* Takes what is done off the front of the sources. */
static void advance(Pb__ShareRequest *request, size_t *left, uint64_t done)
{
    while (*left && done >= request->sources[0]->size) {
        done -= request->sources[0]->size;
        request->sources++;
        --*left;
    }
    if (*left) {
        request->sources[0]->offset += done;
        request->sources[0]->size -= done;
    }
}

static int64_t send_sources(struct open_file *to, Pb__ShareRequest *request, size_t left)
{
    struct files *files = to->node->files;
    uint64_t deadline_ns = session_deadline(files->client), done = 0;
    for (advance(request, &left, 0); left;) {
        request->n_sources = MIN(left, SHARE_SOURCES_MAX);
        request->later_bytes = 0;
        for (size_t i = request->n_sources; request->append && i < left; i++)
            request->later_bytes += request->sources[i]->size;
        request->locked = handle_is_locked(&to->handle);
        struct session_request call = {
            .method = &method_share, .ino = request->ino, .body = request, .changes_inode = true};
        g_auto(rpc_reply) reply = {0};
        int error = handle_check_change(&to->handle) ?: session_call(files->client, &call, &reply);
        if ((error == -ERR_UNFINISHED || error == -EAGAIN) &&
            !(error = session_pause(files->client, deadline_ns)))
            continue;
        if (error)
            return error == -ERR_LOCK_LOST ? -EIO : error;
        const Pb__ShareReply *answer = reply.body;
        if (!attr_inode(answer->attr) || (!answer->done_bytes && !answer->source_ended))
            return -EPROTO;
        node_observe(to->node, answer->attr->inode);
        node_confirm_edit(to->node, answer->attr->inode);
        done += answer->done_bytes;
        if (answer->source_ended)
            break;
        request->append = false;
        request->offset = answer->offset + answer->done_bytes;
        advance(request, &left, answer->done_bytes);
        deadline_ns = session_deadline(files->client);
    }
    return (int64_t)done;
}

static bool overlaps(const Pb__ShareSource *source, uint64_t ino, uint64_t offset, uint64_t size)
{
    return source->ino == ino && !source->snapshot && source->size && offset != CLIENT_APPEND &&
           source->offset < offset + size && offset < source->offset + source->size;
}

int64_t live_share_as(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                      size_t count, bool yank)
{
    struct open_file *file = open_file_of(to);
    if (!client_file_may_write(to))
        return -EBADF;
    g_autofree Pb__ShareSource *sources = g_new(Pb__ShareSource, count + 1);
    g_autofree Pb__ShareSource **pointers = g_new(Pb__ShareSource *, count + 1);
    uint64_t total = 0;
    size_t used = 0;
    int error = buffers_flush(file->node);
    for (bool whole = true; used < count && whole && !error; used++) {
        error = prepare_source(&ranges[used], pointers[used] = &sources[used]);
        whole = sources[used].size == ranges[used].size;
        if ((total += sources[used].size) > FILE_BYTES_MAX)
            error = -EFBIG;
    }
    for (size_t i = 0; i < used && !error; i++)
        error = overlaps(&sources[i], to->ino, offset, total) ? -EINVAL : 0;
    if (error)
        return error;

    Pb__ShareRequest request = PB__SHARE_REQUEST__INIT;
    request.ino = to->ino;
    request.append = offset == CLIENT_APPEND;
    request.offset = request.append ? 0 : offset;
    request.sources = pointers;
    request.yank = yank;
    int64_t done = send_sources(file, &request, used);
    replace_note_change(file->node, offset);
    error = done > 0 && (to->flags & (O_SYNC | O_DSYNC)) ? client_fsync(to) : 0;
    return error ? error : done;
}

int64_t live_share(struct client_file *to, uint64_t offset, const struct client_range *ranges,
                   size_t count)
{
    return live_share_as(to, offset, ranges, count, false);
}

int64_t live_yank(const struct client_user *user, const struct client_range *range,
                  struct client_file **out)
{
    int error = live_open_draft(range->file->client, user, range->file->ino, true, out);
    int64_t size = error ? error : live_share_as(*out, 0, range, 1, true);
    if (size < 0 && !error)
        client_close(*out);
    return size;
}
