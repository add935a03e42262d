
#include "client/file/layout.h"

#define PIECE_BYTES CHUNK_IO_BYTES_MAX
#define STREAK_BYTES_MIN (256 * KIB)
#define DEPTH_BYTES_MAX (8 * MIB)
#define SLACK_BYTES (2 * MIB) /* the kernel's reads overtake one another */
#define AHEAD_SHARE 8
#define IDLE_NS SECONDS(2)

/* A part of the file that is being read, or has been. */
struct piece {
    struct node *node;
    uint64_t edition, offset;
    size_t size, unread;
    struct fiber *loader; /* NULL once it is over */
    struct waitq loaded;
    GBytes *bytes; /* NULL if that failed: the reader then tries by itself */
};

static void piece_clear(gpointer data)
{
    struct piece *piece = data;
    piece->node->files->ahead_bytes -= piece->size;
    g_clear_pointer(&piece->bytes, g_bytes_unref);
    node_unref(piece->node);
}

static void piece_unref(struct piece *piece)
{
    g_rc_box_release_full(piece, piece_clear);
}

static uint64_t piece_end(const struct piece *piece)
{
    return piece->offset + piece->size;
}

static void load(void *argument)
{
    struct piece *piece = argument;
    g_autofree uint8_t *bytes = g_malloc(piece->size);
    struct layout_read read = {piece->edition, piece->offset, piece->size, bytes};
    if (layout_read(piece->node, &read) == 0 && !read.changed)
        piece->bytes = g_bytes_new_take(g_steal_pointer(&bytes), piece->size);
    piece->loader = NULL;
    waitq_wake_all(&piece->loaded);
    piece_unref(piece);
}

static void begin_piece(struct open_file *file, uint64_t edition, uint64_t from, uint64_t to)
{
    struct files *files = file->node->files;
    struct piece *piece = g_rc_box_new(struct piece);
    *piece = (struct piece){node_ref(file->node), edition, from, to - from, to - from};
    piece->loader = fiber_spawn(files->env, load, g_rc_box_acquire(piece));
    files->ahead_bytes += piece->size;
    if (!file->pieces.length) {
        g_queue_push_tail_link(&files->reading, &file->reading_link);
        files_tidy_later(files);
    }
    g_queue_push_tail(&file->pieces, piece);
}

static void drop_first(struct open_file *file)
{
    struct piece *piece = g_queue_pop_head(&file->pieces);
    if (piece->loader && !piece->loaded.fibers.length)
        fiber_interrupt(piece->loader);
    piece_unref(piece);
    if (!file->pieces.length)
        g_queue_unlink(&file->node->files->reading, &file->reading_link);
}

void ahead_forget(struct open_file *file)
{
    while (file->pieces.length)
        drop_first(file);
}

bool ahead_tidy(struct files *files)
{
    for (GList *link = files->reading.head, *next; link; link = next) {
        next = link->next;
        struct open_file *file = link->data;
        if (env_now(files->env) - file->read_ns >= IDLE_NS)
            ahead_forget(file);
    }
    return files->reading.length > 0;
}

/* Notes the read, and drops the pieces that it makes useless. */
static void follow(struct open_file *file, uint64_t edition, uint64_t offset, size_t size)
{
    uint64_t distance = MAX(offset, file->next_offset) - MIN(offset, file->next_offset);
    const struct piece *first = g_queue_peek_head(&file->pieces);
    bool in_sequence = distance <= MIN(SLACK_BYTES, 2 * (uint64_t)size + file->streak_bytes / 4);
    if (!in_sequence || (first && first->edition != edition)) {
        ahead_forget(file);
        file->streak_bytes = 0;
        file->next_offset = offset + size;
    } else {
        file->streak_bytes += size;
        file->next_offset = MAX(file->next_offset, offset + size);
    }
    file->read_ns = env_now(file->node->files->env);
    while ((first = g_queue_peek_head(&file->pieces)) &&
           (!first->unread || piece_end(first) + SLACK_BYTES <= offset))
        drop_first(file);
}

static void run_ahead(struct open_file *file, uint64_t edition, uint64_t file_size)
{
    if (file->streak_bytes < STREAK_BYTES_MIN)
        return;
    struct files *files = file->node->files;
    const struct piece *last = g_queue_peek_tail(&file->pieces);
    uint64_t from = MAX(file->next_offset, last ? piece_end(last) : 0);
    uint64_t goal = file->next_offset + MIN(2 * file->streak_bytes, DEPTH_BYTES_MAX);
    while (from < MIN(goal, file_size) &&
           files->ahead_bytes + PIECE_BYTES <= files_share(files, AHEAD_SHARE)) {
        uint64_t to = MIN(from - from % PIECE_BYTES + PIECE_BYTES, file_size);
        begin_piece(file, edition, from, to);
        from = to;
    }
}

/* Gives what a piece has from `from` on, up to `to`; or NULL. */
static int take_from_piece(struct open_file *file, uint64_t edition, uint64_t from, uint64_t to,
                           GBytes **out)
{
    *out = NULL;
    for (GList *link = file->pieces.head; link; link = link->next) {
        struct piece *piece = link->data;
        if (piece->edition != edition || from < piece->offset || from >= piece_end(piece))
            continue;
        g_rc_box_acquire(piece);
        int error = 0;
        while (piece->loader && !error)
            error = waitq_wait(file->node->files->env, &piece->loaded, NEVER);
        size_t size = MIN(to, piece_end(piece)) - from;
        if (!error && piece->bytes)
            *out = g_bytes_new_from_bytes(piece->bytes, from - piece->offset, size);
        piece->unread -= MIN(piece->unread, size);
        piece_unref(piece);
        return error;
    }
    return 0;
}

int ahead_read(struct open_file *file, const Pb__Inode *inode, uint64_t offset, size_t size,
               GBytes **out)
{
    uint64_t edition = layout_edition(inode), at = offset, end = offset + size;
    follow(file, edition, offset, size);
    run_ahead(file, edition, inode->size);

    g_autofree uint8_t *bytes = NULL;
    while (at < end) {
        g_autoptr(GBytes) part = NULL;
        int error = take_from_piece(file, edition, at, end, &part);
        if (error)
            return error;
        struct span got = span_of_bytes(part);
        if (got.size == size) {
            *out = g_steal_pointer(&part);
            return 0;
        }
        bytes = bytes ? bytes : g_malloc(size);
        if (!part)
            break;
        memcpy(bytes + (at - offset), got.data, got.size);
        at += got.size;
    }
    struct layout_read read = {edition, at, end - at, bytes + (at - offset), .file_size = end};
    int error = layout_read(file->node, &read);
    if (!error && read.changed && at > offset) { /* Do not mix two editions. */
        read = (struct layout_read){edition, offset, size, bytes, .file_size = end};
        error = layout_read(file->node, &read);
    }
    if (!error)
        *out = g_bytes_new_take(g_steal_pointer(&bytes), MAX(read.file_size, offset) - offset);
    return error;
}
