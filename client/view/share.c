/*
 * Sharing within a transaction. What a range shows there is pieced together from live files: the
 * one that was there, its draft, or a new one. The target's own live file then shares those.
 */
#include "client/live/live.h"
#include "client/view/transaction.h"

/* A piece with no file is a hole. */
static void add_piece(GArray *pieces, struct client_file *file, uint64_t offset, uint64_t size)
{
    struct client_range piece = {file, offset, size};
    if (size)
        g_array_append_val(pieces, piece);
}

/* Adds as much of the range as the live file has, and returns how much that is. */
static int64_t add_stored(GArray *pieces, struct client_file *live, uint64_t offset, uint64_t size)
{
    int64_t end = client_offer(live);
    if (end < 0)
        return end;
    size = MIN(size, (uint64_t)end - MIN((uint64_t)end, offset));
    add_piece(pieces, live, offset, size);
    return (int64_t)size;
}

/* `live` may be NULL. */
static int add_padded(GArray *pieces, struct client_file *live, uint64_t offset, uint64_t size)
{
    int64_t stored = live && size ? add_stored(pieces, live, offset, size) : 0;
    if (stored >= 0)
        add_piece(pieces, NULL, 0, size - (uint64_t)stored);
    return (int)MIN(stored, 0);
}

/* The bytes pass this client by, so they cannot be compared at the commit. */
static void depend_on_all(struct seen *seen)
{
    if (!seen->readings)
        seen->readings = g_array_new(FALSE, FALSE, sizeof(struct reading));
    seen->reads_forgotten = true;
}

static int add_edited(GArray *pieces, struct seen *seen, struct client_file *live, uint64_t offset,
                      uint64_t end)
{
    int error = 0;
    for (uint64_t at = offset; at < end && !error;) {
        struct extent own = edits_next_written(seen, at, end);
        uint64_t gap_end = own.size ? own.offset : end;
        uint64_t live_end = seen->cut ? CLAMP(seen->cut_to, at, gap_end) : gap_end;
        if (at < live_end)
            depend_on_all(seen);
        error = add_padded(pieces, live, at, live_end - at);
        add_piece(pieces, NULL, 0, gap_end - live_end);
        if (!error)
            error = add_padded(pieces, seen->draft, own.offset + DRAFT_SHIFT, own.size);
        at = own.size ? extent_end(own) : end;
    }
    return error;
}

/* Returns how much of the range its file has. */
static int64_t add_range(struct client *client, GArray *pieces, const struct client_range *range)
{
    if (range->offset > FILE_BYTES_MAX)
        return -EINVAL;
    if (range->file->client != client)
        return add_stored(pieces, range->file, range->offset, range->size);
    if ((range->file->flags & O_ACCMODE) == O_WRONLY)
        return -EBADF;
    struct seen *seen;
    struct client_file *live;
    int error = seen_get(transaction_of(client), range->file->ino, &seen)
                    ?: edits_open_live(range->file, &live);
    if (error)
        return error;
    uint64_t left = seen->now.size - MIN(range->offset, seen->now.size);
    uint64_t size = MIN(range->size, left);
    seen->size_noticed |= !seen->cut && (range->size > left || seen->appended);
    error = seen->is_new ? add_padded(pieces, live, range->offset, size)
                         : add_edited(pieces, seen, live, range->offset, range->offset + size);
    return error ? error : (int64_t)size;
}

static int lay_hole(struct client_file *to, uint64_t offset, uint64_t size)
{
    struct client_attr attr;
    int error = client_getattr(to->client, to->ino, &attr);
    if (!error && offset < (uint64_t)attr.stat.st_size)
        error = client_fallocate(to, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, size);
    if (error || offset + size <= (uint64_t)attr.stat.st_size)
        return error;
    struct client_setattr change = {.set_size = true, .size = offset + size};
    return client_setattr(to->client, to->ino, &change, NULL);
}

/* Gives -ESTALE if a source has been cut meanwhile. */
static int lay_pieces(struct client_file *to, uint64_t offset, const GArray *pieces, bool yank)
{
    const struct client_range *all = (const void *)pieces->data;
    for (guint first = 0, end = 0; first < pieces->len; first = end) {
        uint64_t size = 0;
        for (; end < pieces->len && !all[end].file == !all[first].file; end++)
            size += all[end].size;
        int64_t done = all[first].file ? live_share_as(to, offset, all + first, end - first, yank)
                                       : lay_hole(to, offset, size) ?: (int64_t)size;
        if (done != (int64_t)size)
            return done < 0 ? (int)done : -ESTALE;
        offset += size;
    }
    return 0;
}

static bool overlaps(const struct client_range *range, uint64_t size, const struct client_file *to,
                     uint64_t offset, uint64_t total)
{
    return range->file->client == to->client && range->file->ino == to->ino && size &&
           range->offset < offset + total && offset < range->offset + size;
}

int64_t transaction_share(struct client_file *to, uint64_t offset,
                          const struct client_range *ranges, size_t count)
{
    struct transaction *transaction = transaction_of(to->client);
    struct seen *seen;
    int error = client_file_may_write(to) ? seen_get(transaction, to->ino, &seen) : -EBADF;
    /* Nothing stays unsent, and so keeps its room pledged, while this call waits for more. */
    if (error || (error = send_now(transaction, seen)))
        return error;
    g_autoptr(GArray) pieces = g_array_new(FALSE, FALSE, sizeof(struct client_range));
    g_autofree uint64_t *sizes = g_new0(uint64_t, count + 1);
    bool appends = offset == CLIENT_APPEND;
    offset = appends ? seen->now.size : offset;
    uint64_t total = 0, most = FILE_BYTES_MAX - DRAFT_SHIFT;
    for (size_t i = 0; i < count && (!i || sizes[i - 1] == ranges[i - 1].size); i++) {
        int64_t size = add_range(to->client, pieces, &ranges[i]);
        if (size < 0)
            return size;
        total += sizes[i] = (uint64_t)size;
        if (total > most || offset > most - total)
            return -EFBIG;
    }
    for (size_t i = 0; i < count; i++)
        if (overlaps(&ranges[i], sizes[i], to, offset, total))
            return -EINVAL;
    struct client_file *live;
    if (!total || (error = edits_open_target(to, seen, &live)))
        return error;
    error = lay_pieces(live, seen->is_new ? offset : offset + DRAFT_SHIFT, pieces, false);
    return edits_end_write(transaction, seen, offset, total, appends, error) ?: (int64_t)total;
}

/* The yanked file is a live one, and outlasts the transaction. */
int64_t transaction_yank(const struct client_user *user, const struct client_range *range,
                         struct client_file **out)
{
    struct client *client = range->file->client;
    g_autoptr(GArray) pieces = g_array_new(FALSE, FALSE, sizeof(struct client_range));
    int64_t size = add_range(client, pieces, range);
    int error =
        size < 0 ? (int)size : live_open_draft(client->live, user, range->file->ino, true, out);
    if (!error && (error = lay_pieces(*out, 0, pieces, true)))
        client_close(*out);
    return error ? error : size;
}
