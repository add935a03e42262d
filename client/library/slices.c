/* slices.c: yanking, pasting and splicing. */

#include "client/io/control.h"
#include "client/library/steps.h"
#include "format/limits.h"

struct rfs_slice {
    struct rfs *fs;
    struct client_file *clip; /* or NULL on a mount, which keeps it under the range's ticket */
    struct control_range range;
};

struct share_call {
    struct rfs_file *file;
    uint64_t offset;
    const struct client_range *ranges;
    size_t count;
    struct client_file **out;
};

static int64_t step_yank(const struct caller *caller, void *argument)
{
    const struct share_call *call = argument;
    return client_yank(&(struct client_user){caller->who.uid, caller->who.gid}, call->ranges,
                       call->out);
}

static int64_t yank_on_mount(struct rfs_file *file, struct control_range *range)
{
    int control = connection_side(connection_base(file->fs))->control;
    int error = control < 0 ? control : control_ticket(file->fd, range);
    if (error)
        return error;
    Pb__ControlRange encoded = control_encode(range), *pointer = &encoded;
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__YANK);
    request.ranges = &pointer;
    request.n_ranges = 1;
    autofree_message(Pb__ControlReply) reply = NULL;
    error = control_call(control, &request, &reply);
    if (!error)
        error = control_take_ticket(reply, range);
    return error ? error : (int64_t)reply->number;
}

int64_t rfs_yank(struct rfs_file *file, uint64_t offset, uint64_t size, struct rfs_slice **out)
{
    struct rfs_slice slice = {connection_base(file->fs), .range = {.offset = offset, .size = size}};
    struct share_call call = {.ranges = &(struct client_range){file->open, offset, size},
                              .out = &slice.clip};
    int64_t got = file->open ? connection_call(file->fs, step_yank, &call)
                             : yank_on_mount(file, &slice.range);
    slice.range.offset = 0;
    slice.range.size = (uint64_t)got;
    *out = got < 0 ? NULL : g_memdup2(&slice, sizeof slice);
    return got;
}

void rfs_slice_free(struct rfs_slice *slice)
{
    if (!slice)
        return;
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__FORGET);
    request.name = control_encode(&slice->range).ticket;
    if (slice->clip)
        connection_call(slice->fs, step_close_file, slice->clip);
    else
        control_call(connection_side(slice->fs)->control, &request, NULL);
    g_free(slice);
}

static int64_t step_share(const struct caller *caller, void *argument)
{
    const struct share_call *call = argument;
    struct rfs_file *file = call->file;
    int error = (file->flags & O_ACCMODE) == O_RDONLY ? -EBADF : file_before_write(caller, file);
    return error ? error
                 : client_share(file->open, file->flags & O_APPEND ? CLIENT_APPEND : call->offset,
                                call->ranges, call->count);
}

static bool is_offset(uint64_t offset)
{
    return offset <= FILE_BYTES_MAX || offset == RFS_AT_END;
}

int64_t rfs_paste(struct rfs_file *file, const struct rfs_slice *slice, uint64_t offset)
{
    if (slice->fs != connection_base(file->fs) || !is_offset(offset))
        return is_offset(offset) ? -EXDEV : -EINVAL;
    if (!file->open)
        return control_share(file->fd, offset, &slice->range, 1);
    struct client_range range = {slice->clip, 0, slice->range.size};
    return connection_call(file->fs, step_share, &(struct share_call){file, offset, &range, 1});
}

int64_t rfs_append(struct rfs_file *file, const struct rfs_slice *slice)
{
    return rfs_paste(file, slice, RFS_AT_END);
}

static int64_t splice_on_mount(struct rfs_file *file, uint64_t offset,
                               const struct rfs_range *ranges, size_t count)
{
    g_autofree struct control_range *all = g_new(struct control_range, count + 1);
    g_autoptr(GHashTable) asked = g_hash_table_new(NULL, NULL);
    for (size_t i = 0; i < count; i++) {
        const struct control_range *same = g_hash_table_lookup(asked, ranges[i].file);
        int error = same ? 0 : control_ticket(ranges[i].file->fd, &all[i]);
        if (error)
            return error;
        if (same)
            all[i] = *same;
        g_hash_table_insert(asked, ranges[i].file, &all[i]);
        all[i].offset = ranges[i].offset;
        all[i].size = ranges[i].size;
    }
    return control_share(file->fd, offset, all, count);
}

int64_t rfs_splice(struct rfs_file *file, uint64_t offset, const struct rfs_range *ranges,
                   size_t count)
{
    if (!is_offset(offset))
        return -EINVAL;
    g_autofree struct client_range *all = g_new(struct client_range, count + 1);
    for (size_t i = 0; i < count; i++) {
        if (connection_base(ranges[i].file->fs) != connection_base(file->fs))
            return -EXDEV;
        all[i] = (struct client_range){ranges[i].file->open, ranges[i].offset, ranges[i].size};
    }
    if (!file->open)
        return splice_on_mount(file, offset, ranges, count);
    return connection_call(file->fs, step_share, &(struct share_call){file, offset, all, count});
}

#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

static int64_t step_punch(const struct caller *caller, void *argument)
{
    const struct rfs_range *range = argument;
    int error = file_before_write(caller, range->file);
    return error ? error : client_fallocate(range->file->open, PUNCH, range->offset, range->size);
}

int rfs_punch(struct rfs_file *file, uint64_t offset, uint64_t size)
{
    if ((file->flags & O_ACCMODE) == O_RDONLY)
        return -EBADF;
    if (!size || offset >= FILE_BYTES_MAX)
        return offset > FILE_BYTES_MAX ? -EINVAL : 0;
    size = MIN(size, FILE_BYTES_MAX - offset);
    if (!file->open)
        return result_of(fallocate(file->fd, PUNCH, (off_t)offset, (off_t)size));
    return (int)connection_call(file->fs, step_punch, &(struct rfs_range){file, offset, size});
}

/* ---- Whole files ---- */

/* Makes `to` at the first. */
static int64_t add_file(struct rfs *fs, const char *from, const char *to, struct rfs_file **made)
{
    struct rfs_range range = {.size = FILE_BYTES_MAX};
    struct rfs_stat source;
    int64_t result = rfs_open(fs, from, O_RDONLY, 0, &range.file);
    if (!result && !*made && !(result = rfs_fstat(range.file, &source)))
        result = rfs_open(fs, to, O_WRONLY | O_CREAT | O_EXCL, source.mode & ACCESSPERMS, made);
    if (!result)
        result = rfs_splice(*made, RFS_AT_END, &range, 1);
    rfs_close(range.file);
    return result;
}

int64_t rfs_concat(struct rfs *fs, const char *const *from, const char *to)
{
    struct rfs_file *made = NULL;
    int64_t total = *from ? 0 : -EINVAL;
    for (; *from && total >= 0; from++) {
        int64_t added = add_file(fs, *from, to, &made);
        total = added < 0 ? added : total + added;
    }
    int error = rfs_close(made);
    if (made && (total < 0 || error))
        rfs_unlink(fs, to);
    return total < 0 || !error ? total : error;
}

int64_t rfs_copy(struct rfs *fs, const char *from, const char *to)
{
    return rfs_concat(fs, (const char *const[]){from, NULL}, to);
}
