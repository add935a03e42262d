#include "metaserver/data/parked.h"

#include "metaserver/data/slices.h"
#include "metaserver/replication/replication.h"

#define URGENT_BYTES (PARTITION_PARKED_BYTES_MAX / 4)
#define REPLY_BYTES (2 * PARK_BYTES_MAX)
#define AWAIT_NS SECONDS(1)

/* A *piece* is the bytes of one commit. Like an extent, it is kept under its end. */
static struct key piece_key(uint64_t slice, uint64_t end)
{
    return key_numbered(KEY_PARKED, slice, SUBKEY_EXTENT, end);
}

/* Visits those that end after `offset`. */
static int scan_pieces(struct op *op, const Pb__Slice *slice, uint64_t offset, scan_visitor *visit,
                       void *context)
{
    if (slice->parked->grows) {
        struct key from = piece_key(slice->id, offset + 1);
        struct key to = key_subkind_end(KEY_PARKED, slice->id, SUBKEY_EXTENT);
        return op_scan(op, &from, &to, visit, context);
    }
    struct key only = piece_key(slice->id, slice->length);
    struct span bytes;
    int error = op_get(op, &only, &bytes);
    if (!error)
        visit(context, key_span(&only), bytes);
    return error == -ENOENT ? 0 : error;
}

static guint count_waiters(const struct content *content, uint32_t partition)
{
    return GPOINTER_TO_UINT(g_hash_table_lookup(content->waiters, GUINT_TO_POINTER(partition)));
}

/* ---- Writing ---- */

/* Nothing is parked while somebody waits for the moves, or a busy writer could starve it. Nor after
 * provisional bytes, whose loss would then leave zeros within the file. */
static int admit(struct op *op, const Pb__Inode *inode, size_t size)
{
    struct engine *engine = op->engine;
    uint64_t weight;
    int error = number_load(op, NUMBER_PARKED, &weight);
    if (error || (inode->extent_count && (error = content_check_settled(op, inode->ino))))
        return error == -ERR_UNFINISHED ? -ERR_NOT_INLINE : error;
    return may_park(engine->config, router_map(engine->router), inode->ino, inode->copies, size) &&
                   weight + parked_weight(size) <= PARTITION_PARKED_BYTES_MAX &&
                   !count_waiters(content_of(engine), op->partition) &&
                   !replication_short_of_space(engine->replication)
               ? 0
               : -ERR_NOT_INLINE;
}

/* Placed at once, so that no bytes are taken for which no chunkserver is at hand. */
static int begin_slice(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                       Pb__Slice **out)
{
    struct placement placement = {
        .copies = inode->copies ?: op->engine->config->copies,
        .writer_host = *request->host ? request->host : NULL,
        .spread = true,
    };
    struct holders holders = {0};
    int count = cell_place(cell_of(op->engine), &placement, holders.ids);
    if (count < 0)
        return -ERR_NOT_INLINE;
    holders.count = count;

    Pb__Slice *slice = *out = slice_new(op, 0);
    int error = op_new_id(op, &slice->id);
    if (error)
        return error;
    layout_set_holders(slice, &holders, op_arena(op));
    slice->map_version = router_map(op->engine->router)->pb->version;
    slice->allocated_sec = op->time_ns / (int64_t)SECONDS(1);
    slice->parked = op_new_message(op, &pb__parked__descriptor);
    slice->parked->grows = !request->seal;
    inode->parked_slice = request->seal ? 0 : slice->id;
    task_store(op, STORED_UNPARK, 0, slice->id, NULL);
    return 0;
}

int parked_choose(struct op *op, const Pb__CommitRequest *request, Pb__Inode *inode,
                  Pb__Slice **out)
{
    int error = admit(op, inode, request->inline_bytes.len);
    if (error)
        return error;
    error = inode->parked_slice ? slice_load(op, inode->parked_slice, out) : -ENOENT;
    if (error == -ENOENT || (!error && !((*out)->parked && (*out)->parked->open)))
        return begin_slice(op, request, inode, out);
    return error;
}

int parked_append(struct op *op, Pb__Slice *slice, struct span bytes, bool seal)
{
    slice->parked->open = !seal;
    slice->length += bytes.size;
    slice->parked->weight += parked_weight(bytes.size);
    struct key key = piece_key(slice->id, slice->length);
    op_put(op, &key, bytes);
    uint64_t weight;
    int error = number_load(op, NUMBER_PARKED, &weight);
    number_save(op, NUMBER_PARKED, weight + parked_weight(bytes.size));
    return error;
}

static bool note_end(void *ends, struct span key, struct span value)
{
    struct key_fields fields;
    key_parse(key, &fields);
    g_array_append_val(ends, fields.number);
    return true;
}

static void wake_waiters(void *content)
{
    waitq_wake_all(&((struct content *)content)->unparked);
}

int parked_drop(struct op *op, Pb__Slice *slice)
{
    g_autoptr(GArray) ends = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    uint64_t weight;
    int error = number_load(op, NUMBER_PARKED, &weight);
    if (error || (error = scan_pieces(op, slice, 0, note_end, ends)))
        return error;
    for (guint i = 0; i < ends->len; i++) {
        struct key key = piece_key(slice->id, g_array_index(ends, uint64_t, i));
        op_delete(op, &key);
    }
    number_save(op, NUMBER_PARKED, weight - MIN(weight, slice->parked->weight));
    task_remove(op, STORED_UNPARK, 0, slice->id);
    op_on_submit(op, wake_waiters, content_of(op->engine));
    slice->parked = NULL;
    return 0;
}

/* ---- Reading ---- */

struct reading {
    uint64_t at, end;
    uint8_t *to;
};

static bool read_piece(void *context, struct span key, struct span piece)
{
    struct reading *reading = context;
    struct key_fields fields;
    key_parse(key, &fields);
    uint64_t left = fields.number - reading->at;
    if (left > piece.size) /* one before it is missing */
        return false;
    size_t size = MIN(left, reading->end - reading->at);
    memcpy(reading->to, piece.data + (piece.size - left), size);
    reading->to += size;
    reading->at += size;
    return reading->at < reading->end;
}

int parked_read(struct op *op, const Pb__Slice *slice, uint64_t offset, size_t size, uint8_t *to)
{
    struct reading reading = {offset, offset + size, to};
    return scan_pieces(op, slice, offset, read_piece, &reading)
               ?: (reading.at < reading.end ? -EIO : 0);
}

/* Gives NULL unless the slice is parked. *slice is the last one that was found, or NULL. */
static int find_parked(struct op *op, uint64_t id, Pb__Slice **slice)
{
    if (*slice && (*slice)->id == id)
        return 0;
    int error = slice_load(op, id, slice);
    if (error || !(*slice)->parked)
        *slice = NULL;
    return error == -ENOENT ? 0 : error;
}

int parked_attach(struct op *op, uint64_t from, Pb__ExtentsReply *reply)
{
    Pb__Slice *slice = NULL;
    uint64_t room = REPLY_BYTES;
    for (size_t i = 0; i < reply->n_extents; i++) {
        Pb__Extent *record = reply->extents[i];
        if (slice_grant_find(reply, record->slice))
            continue;
        int error = find_parked(op, record->slice, &slice);
        if (error)
            return error;
        struct extent extent;
        if (!slice || !extent_decode(record, &extent))
            continue;
        if (extent.offset < from)
            reply->from = from;
        extent = extent_clip(extent, from, MAX(from, extent.offset) + room);
        *record = extent_encode(extent);
        record->parked = (ProtobufCBinaryData){extent.size, op_alloc(op, extent.size)};
        error = parked_read(op, slice, extent.slice_offset, extent.size, record->parked.data);
        if (error == -EIO) /* Only the reads that need it fail. */
            record->parked = (ProtobufCBinaryData){0};
        else if (error)
            return error;
        if (!(room -= extent.size)) {
            reply->to = extent_end(extent);
            reply->n_extents = i + 1;
        }
    }
    return 0;
}

/* ---- Waiting for the moves ---- */

static void add_waiters(struct content *content, uint32_t partition, int count)
{
    g_hash_table_insert(content->waiters, GUINT_TO_POINTER(partition),
                        GUINT_TO_POINTER(count_waiters(content, partition) + count));
}

static int await_moves(void *argument)
{
    const struct op *op = argument;
    struct content *content = content_of(op->engine);
    add_waiters(content, op->partition, 1);
    task_schedule_in(task_of_kind(op->engine, STORED_UNPARK), op->partition, 0);
    int error = waitq_wait(content->env, &content->unparked, env_after(content->env, AWAIT_NS));
    add_waiters(content, op->partition, -1);
    return error == -ETIMEDOUT ? 0 : error;
}

int parked_await(struct op *op, const Pb__Slice *slice)
{
    g_autofree uint8_t *bytes = g_malloc(slice->length);
    return parked_read(op, slice, 0, slice->length, bytes) ?: op_wait_for(op, await_moves, op);
}

int parked_await_extents(struct op *op, const Pb__ExtentsReply *reply)
{
    uint64_t weight;
    Pb__Slice *slice = NULL;
    int error = number_load(op, NUMBER_PARKED, &weight);
    for (size_t i = 0; !error && weight && !slice && i < reply->n_extents; i++)
        error = find_parked(op, reply->extents[i]->slice, &slice);
    return slice ? parked_await(op, slice) : error;
}

int parked_is_urgent(struct op *op, bool *out)
{
    uint64_t weight;
    int error = number_load(op, NUMBER_PARKED, &weight);
    *out = weight >= URGENT_BYTES || count_waiters(content_of(op->engine), op->partition);
    return error;
}
