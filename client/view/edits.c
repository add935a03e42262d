/*
 * A transaction's file data. A new file takes its own bytes. What is written to one that was there
 * goes to a draft beside it, and a read lays that over the live bytes.
 */
#include <unistd.h>

#include "client/live/live.h"
#include "client/view/transaction.h"

static int get_file(struct client *client, uint64_t ino, struct seen **out)
{
    int error = seen_get(transaction_of(client), ino, out);
    if (error || S_ISREG((*out)->now.mode))
        return error;
    return S_ISDIR((*out)->now.mode) ? -EISDIR : -EINVAL;
}

static int open_live(struct transaction *transaction, struct seen *seen, int flags,
                     struct client_file **out)
{
    return send_now(transaction, seen)
               ?: client_open(transaction->live, seen->ino,
                              seen->is_new ? flags & O_ACCMODE : O_RDONLY, out, NULL);
}

int edits_open_live(struct client_file *file, struct client_file **out)
{
    struct view_file *own = view_file_of(file);
    struct seen *seen;
    int error = own->live ? 0
                          : get_file(file->client, file->ino, &seen)
                                ?: open_live(transaction_of(file->client), seen, file->flags, &own->live);
    *out = own->live;
    return error;
}

int transaction_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                     bool *keep_pages)
{
    struct transaction *transaction = transaction_of(client);
    struct seen *seen;
    struct client_file *live = NULL;
    int error = get_file(client, ino, &seen) ?: seen_check_rights(transaction, seen);
    if (!error && !seen->unsent)
        error = open_live(transaction, seen, flags, &live);
    if (error)
        return error;
    if ((flags & O_TRUNC) && (error = edits_truncate(transaction, seen, 0))) {
        if (live)
            client_close(live);
        return error;
    }
    struct view_file *file = view_file_open(client, ino, flags);
    file->live = live;
    seen->opens++;
    *out = &file->head;
    return 0;
}

int transaction_close(struct client_file *file)
{
    bool shielded = fiber_shield(true);
    int error = client_flush(file);
    fiber_shield(shielded);
    struct client_file *live = g_steal_pointer(&view_file_of(file)->live);
    if (live)
        client_close(live);
    struct seen *seen = g_hash_table_lookup(transaction_of(file->client)->by_ino, &file->ino);
    if (seen)
        seen->opens--;
    view_file_close(view_file_of(file));
    return error == -ESTALE ? 0 : error; /* what it wrote was committed, or was not to be */
}

/* ---- Reading ---- */

static uint64_t hash_of(GBytes *bytes)
{
    struct span all = span_of_bytes(bytes);
    return checksum_seeded(all.size ? all.data : (const uint8_t *)"", all.size, all.size);
}

static int read_live(struct transaction *transaction, struct seen *seen, struct client_file *live,
                     uint64_t offset, size_t size, uint8_t *to)
{
    g_autoptr(GBytes) bytes = NULL;
    int error = client_read(live, offset, size, &bytes);
    if (error)
        return error;
    if (g_bytes_get_size(bytes))
        memcpy(to, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
    size_t got = g_bytes_get_size(bytes);
    seen->size_noticed |= got < size && offset + got < seen->base->size; /* it has been cut */
    if (!seen->readings)
        seen->readings = g_array_new(FALSE, FALSE, sizeof(struct reading));
    struct reading reading = {offset, size, hash_of(bytes)};
    if (transaction->readings++ < READS_MAX)
        g_array_append_val(seen->readings, reading);
    else
        seen->reads_forgotten = true;
    return 0;
}

int edits_check_readings(struct transaction *transaction, struct seen *seen)
{
    if (seen->reads_forgotten || !seen->readings)
        return seen->reads_forgotten ? -EAGAIN : 0;
    struct client_file *live;
    int error = client_open(transaction->live, seen->ino, O_RDONLY, &live, NULL);
    if (error)
        return error;
    for (guint i = 0; i < seen->readings->len && !error; i++) {
        struct reading reading = g_array_index(seen->readings, struct reading, i);
        g_autoptr(GBytes) bytes = NULL;
        error = client_read(live, reading.offset, reading.size, &bytes);
        if (!error && hash_of(bytes) != reading.hash)
            error = -EAGAIN;
    }
    client_close(live);
    return error;
}

static int read_draft(struct seen *seen, struct extent range, uint8_t *to)
{
    g_autoptr(GBytes) bytes = NULL;
    int error =
        seen->draft ? client_read(seen->draft, range.offset + DRAFT_SHIFT, range.size, &bytes) : 0;
    struct span got = span_of_bytes(bytes);
    if (got.size)
        memcpy(to, got.data, got.size);
    return error;
}

struct extent edits_next_written(const struct seen *seen, uint64_t offset, uint64_t end)
{
    guint index = seen->written ? extent_list_find(seen->written, offset) : 0;
    if (!seen->written || index == seen->written->len)
        return (struct extent){0};
    return extent_clip(extent_at(seen->written, index), offset, end);
}

static int read_new(struct client_file *file, const struct seen *seen, uint64_t offset, size_t size,
                    GBytes **out)
{
    struct client_file *live;
    if (!seen->unsent)
        return edits_open_live(file, &live) ?: client_read(live, offset, size, out);
    if ((file->flags & O_ACCMODE) == O_WRONLY)
        return -EBADF;
    const GByteArray *bytes = seen->unsent->bytes;
    *out = offset < bytes->len ? g_bytes_new(bytes->data + offset, MIN(size, bytes->len - offset))
                               : g_bytes_new(NULL, 0);
    return 0;
}

int transaction_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out)
{
    struct seen *seen;
    int error = get_file(file->client, file->ino, &seen);
    if (error || seen->is_new)
        return error ? error : read_new(file, seen, offset, size, out);
    uint64_t left = seen->now.size - MIN(offset, seen->now.size), end = offset + MIN(size, left);
    seen->size_noticed |= !seen->cut && (size > left || seen->appended);
    g_autofree uint8_t *bytes = g_malloc0(end - offset + 1);
    for (uint64_t at = offset; at < end && !error;) {
        struct extent own = edits_next_written(seen, at, end);
        uint64_t live_end = own.size ? own.offset : end;
        live_end = seen->cut ? MIN(live_end, seen->cut_to) : live_end;
        if (at < live_end)
            error = read_live(transaction_of(file->client), seen, view_file_of(file)->live, at,
                              live_end - at, bytes + (at - offset));
        if (!error && own.size)
            error = read_draft(seen, own, bytes + (own.offset - offset));
        at = own.size ? extent_end(own) : end;
    }
    if (!error)
        *out = g_bytes_new_take(g_steal_pointer(&bytes), end - offset);
    return error;
}

/* A file that was there, or is unsent, counts as all data. */
int64_t transaction_seek(struct client_file *file, uint64_t offset, int whence)
{
    struct seen *seen;
    int error = get_file(file->client, file->ino, &seen);
    struct client_file *live;
    if (error || (seen->is_new && !seen->unsent))
        return error ?: edits_open_live(file, &live) ?: client_seek(live, offset, whence);
    seen->size_noticed = true;
    if (offset >= seen->now.size)
        return -ENXIO;
    return (int64_t)(whence == SEEK_DATA ? offset : seen->now.size);
}

/* ---- Writing ---- */

/* It is charged as its file is. */
static int need_draft(struct transaction *transaction, struct seen *seen)
{
    if (seen->draft)
        return 0;
    struct client_user owner = {seen->base->uid, seen->base->gid};
    int error = transaction_make_room(transaction);
    return error ? error
                 : live_open_draft(transaction->live, &owner, seen->ino, false, &seen->draft);
}

static void note_written(struct seen *seen, uint64_t offset, uint64_t size)
{
    if (!seen->written)
        seen->written = extent_list_new();
    if (size)
        extent_list_lay(seen->written, (struct extent){offset, size, 1, offset});
}

static void note_size(struct seen *seen, uint64_t end)
{
    seen->now.size = MAX(seen->now.size, end);
    seen->least_size = MAX(seen->least_size, end);
}

/* Bytes that were taken and then dropped would leave the commit short of them. */
static int note_result(struct transaction *transaction, int result)
{
    if (result < 0 && !transaction->failure)
        transaction->failure = result == -EINTR || result == -ETIMEDOUT ? -EIO : result;
    return result;
}

int edits_open_target(struct client_file *file, struct seen *seen, struct client_file **out)
{
    if (seen->is_new)
        return edits_open_live(file, out);
    int error = need_draft(transaction_of(file->client), seen);
    *out = seen->draft;
    return error;
}

int edits_end_write(struct transaction *transaction, struct seen *seen, uint64_t offset,
                    uint64_t size, bool appends, int result)
{
    if (result < 0)
        return note_result(transaction, result);
    /* Appends alone can go wherever the end turns out to be. */
    if (!seen->cut && (seen->written || seen->least_size) && appends != seen->appended)
        seen->size_noticed = true;
    seen->appended |= appends && !seen->cut;
    if (!seen->is_new)
        note_written(seen, offset, size);
    seen->now.stored_bytes += offset + size - MIN(offset + size, MAX(offset, seen->now.size));
    note_size(seen, offset + size);
    seen_touch(transaction, seen, true);
    return 0;
}

int transaction_write(struct client_file *file, uint64_t offset, struct span data)
{
    struct transaction *transaction = transaction_of(file->client);
    struct seen *seen;
    int error = client_file_may_write(file) ? get_file(file->client, file->ino, &seen) : -EBADF;
    if (error || !data.size)
        return error;
    bool appends = offset == CLIENT_APPEND;
    offset = appends ? seen->now.size : offset;
    if (offset > FILE_BYTES_MAX - DRAFT_SHIFT - data.size)
        return -EFBIG;
    if (!seen->unsent || !unsent_write(transaction, seen, offset, data)) {
        struct client_file *to;
        if ((error = edits_open_target(file, seen, &to)))
            return error;
        error = client_write(to, seen->is_new ? offset : offset + DRAFT_SHIFT, data);
    }
    return edits_end_write(transaction, seen, offset, data.size, appends, error);
}

int edits_truncate(struct transaction *transaction, struct seen *seen, uint64_t size)
{
    if (!S_ISREG(seen->now.mode))
        return S_ISDIR(seen->now.mode) ? -EISDIR : -EINVAL;
    if (size > FILE_BYTES_MAX)
        return -EFBIG;
    if (seen->is_new && !(seen->unsent && unsent_truncate(seen, size))) {
        struct client_setattr change = {.set_size = true, .size = size};
        int error = send_now(transaction, seen)
                        ?: client_setattr(transaction->live, seen->ino, &change, NULL);
        if (error)
            return error;
    } else if (seen->written) {
        guint kept = extent_list_find(seen->written, size);
        if (kept < seen->written->len && extent_at(seen->written, kept).offset < size) {
            struct extent *last = &g_array_index(seen->written, struct extent, kept++);
            *last = extent_clip(*last, 0, size);
        }
        g_array_set_size(seen->written, kept);
    }
    seen->size_noticed |= seen->appended;
    seen->cut_to = seen->cut ? MIN(seen->cut_to, size) : size;
    seen->cut = true;
    seen->now.size = seen->least_size = size;
    seen->now.stored_bytes = MIN(seen->now.stored_bytes, size);
    seen_touch(transaction, seen, true);
    return 0;
}

int transaction_fallocate(struct client_file *file, int mode, uint64_t offset, uint64_t size)
{
    struct seen *seen;
    int error = client_file_may_write(file) ? get_file(file->client, file->ino, &seen) : -EBADF;
    if (error || offset + size > FILE_BYTES_MAX - DRAFT_SHIFT)
        return error ? error : -EFBIG;
    bool erases = mode & ~FALLOC_FL_KEEP_SIZE;
    struct client_file *live;
    if (seen->is_new && (error = edits_open_live(file, &live)))
        return error;
    if (seen->is_new)
        error = client_fallocate(live, mode, offset, size);
    else if (!(mode & FALLOC_FL_PUNCH_HOLE)) /* The draft keeps the room until the commit. */
        error = need_draft(transaction_of(file->client), seen);
    if (!error && !seen->is_new && seen->draft)
        error =
            client_fallocate(seen->draft, mode | FALLOC_FL_KEEP_SIZE, offset + DRAFT_SHIFT, size);
    if (error)
        return note_result(transaction_of(file->client), error);
    seen->size_noticed |= seen->appended;
    if (erases && !seen->is_new)
        note_written(seen, offset, size);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        note_size(seen, offset + size);
    seen_touch(transaction_of(file->client), seen, true);
    return 0;
}

int transaction_flush(struct client_file *file)
{
    struct seen *seen;
    int error = get_file(file->client, file->ino, &seen);
    if (error || !client_file_may_write(file))
        return error;
    struct client_file *live = seen->draft ? seen->draft : view_file_of(file)->live;
    return live ? note_result(transaction_of(file->client), client_flush(live)) : 0;
}
