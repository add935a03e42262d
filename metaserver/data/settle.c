/* Learns from chunkservers whether provisional commits have reached a disk or are lost. */
#include <sys/stat.h>

#include "metaserver/commit/commit.h"
#include "metaserver/data/extents.h"
#include "metaserver/data/slices.h"
#include "slice/probe.h"

#define PERIOD_NS SECONDS(1)
#define PAGE_UNDOS 256
#define PAGE_BYTES (128 * KIB)

struct commit_name {
    uint64_t ino, version;
};

/* Settles a range of undo records, a page at a time: list, ask the chunkservers, decide. */
struct settling {
    struct key from, to;
    bool hurry; /* has the chunkservers sync, and does not wait for a silent one */

    struct op *op;
    struct commit_name commits[PAGE_UNDOS];
    size_t count, bytes;
    struct probe *probe;
    size_t open, lost, stranded; /* of this page */
};

static bool page_is_full(const struct settling *settling)
{
    return settling->count == PAGE_UNDOS || settling->bytes >= PAGE_BYTES;
}

static bool list_commit(void *context, struct span key, struct span value)
{
    struct settling *settling = context;
    struct key_fields fields;
    if (!key_parse(key, &fields) || fields.subkind != SUBKEY_EXTENT)
        return true;
    settling->commits[settling->count++] = (struct commit_name){fields.id, fields.number};
    settling->bytes += value.size;

    Pb__Undo *undo = op_unpack(settling->op, &pb__undo__descriptor, value);
    Pb__Slice *slice;
    if (undo && slice_load(settling->op, undo->slice, &slice) == 0) {
        struct holders holders = layout_holders(slice);
        for (size_t i = 0; i < holders.count; i++)
            probe_ask(settling->probe, holders.ids[i], slice->id);
    }
    return !page_is_full(settling);
}

static int list_page(struct op *op, const void *argument)
{
    struct settling *settling = (void *)argument;
    settling->op = op;
    settling->count = settling->bytes = 0;
    probe_clear(settling->probe);
    return op_scan(op, &settling->from, &settling->to, list_commit, settling);
}

enum verdict { VERDICT_OPEN, VERDICT_DURABLE, VERDICT_LOST, VERDICT_STRANDED };

static bool disks_are_as_mapped(const Pb__Chunkserver *server, struct copy_state state)
{
    return !state.disks || state.disks == disks_digest(server->disks, server->n_disks);
}

/* Did the server look at every disk that the slice may have been written to? */
static bool saw_all_disks(const Pb__Chunkserver *server, const Pb__Slice *slice,
                          struct copy_state state)
{
    return disks_are_as_mapped(server, state) &&
           (!server->n_away_disks || server->away_version <= slice->map_version);
}

/* Durable: on some disk, and on that of every copy which can be expected to get there.
 * Lost: a copy says that it lacks the bytes, and none has them. One whose server is out may yet
 * come back. So may a disk, which is waited for unless another copy shows that there was a cut.
 * Stranded: each of its servers has left the cluster, or runs without the bytes and perhaps
 * without their disk. The commit is kept, but nobody waits for it. */
static enum verdict judge(struct op *op, const struct settling *settling, const Pb__Slice *slice,
                          uint64_t length)
{
    size_t present = 0, durable = 0, expected = 0, lacking = 0, unknown = 0, diskless = 0;
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < holders.count; i++) {
        struct copy_state state = probe_answer(settling->probe, holders.ids[i], slice->id);
        const Pb__Chunkserver *server =
            map_chunkserver(router_map(op->engine->router), holders.ids[i]);
        if (!server)
            continue;
        present++;
        if (!state.answered) {
            unknown++;
            expected += server->up && !settling->hurry;
        } else if (state.durable >= length) {
            durable++;
        } else if (state.length >= length) {
            expected++;
        } else if (saw_all_disks(server, slice, state)) {
            lacking++;
        } else {
            unknown += slice->widened; /* the others may never have had the bytes */
            diskless += disks_are_as_mapped(server, state);
        }
    }
    if (expected)
        return VERDICT_OPEN;
    if (durable)
        return VERDICT_DURABLE;
    if (lacking && !unknown)
        return VERDICT_LOST;
    return lacking + diskless == present ? VERDICT_STRANDED : VERDICT_OPEN;
}

/* Leaves to repair the copies that were not seen to have the bytes on disk. */
static void doubt_the_rest(struct op *op, const struct settling *settling, Pb__Slice *slice,
                           uint64_t length)
{
    struct holders holders = layout_holders(slice);
    for (size_t i = 0; i < holders.whole; i++)
        if (probe_answer(settling->probe, holders.ids[i], slice->id).durable < length)
            slice_set_holding(op, slice, holders.ids[i], HOLDS_PART);
    if (layout_holders(slice).whole < holders.whole)
        slice_save(op, slice);
}

/* Inline bytes that a lasting extent hides will never show again. */
static int drop_hidden_inline(struct op *op, uint64_t ino)
{
    Pb__Inode *inode;
    int error = inode_load(op, ino, &inode);
    if (error || !inode->inline_size)
        return error;
    error = content_check_settled(op, ino);
    if (error)
        return error == -ERR_UNFINISHED ? 0 : error;

    g_autoptr(GArray) first = extent_list_new();
    error = extents_find(op, inode, 0, 1, 1, first);
    if (error || !first->len || extent_at(first, 0).size < inode->inline_size)
        return error;
    error = inline_erase(op, inode, 0, UINT64_MAX);
    inode_save(op, inode);
    return error;
}

static int decide(struct op *op, struct settling *settling, struct commit_name name)
{
    struct key key = undo_key(name.ino, name.version);
    Pb__Undo *undo;
    Pb__Slice *slice;
    int error = op_get_message(op, &key, &pb__undo__descriptor, &undo);
    if (error)
        return error == -ENOENT ? 0 : error;
    error = slice_load(op, undo->slice, &slice);
    if (error) /* With no record, nothing points at the bytes any more. */
        return error == -ENOENT ? undo_drop(op, name.ino, name.version, undo) : error;

    enum verdict verdict = judge(op, settling, slice, undo->slice_to);
    if (verdict == VERDICT_DURABLE) {
        doubt_the_rest(op, settling, slice, undo->slice_to);
        error = undo_drop(op, name.ino, name.version, undo);
        bool from_start = undo->n_laid && undo->laid[0]->offset == 0 && undo->old_size;
        return !error && from_start ? drop_hidden_inline(op, name.ino) : error;
    }
    error = verdict == VERDICT_LOST ? undo_apply(op, name.ino, name.version, undo) : -EBUSY;
    settling->stranded += verdict == VERDICT_STRANDED;
    settling->open += error == -EBUSY;
    settling->lost += error == 0;
    return error == -EBUSY ? 0 : error;
}

/* The newest first, since a lost commit has to wait for those that covered it. */
static int decide_page(struct op *op, const void *argument)
{
    struct settling *settling = (void *)argument;
    settling->open = settling->lost = settling->stranded = 0;
    int error = 0;
    for (size_t i = settling->count; i > 0 && !error; i--)
        error = decide(op, settling, settling->commits[i - 1]);
    return error;
}

/* Returns 0; -EAGAIN if some commits are left open, or -ENODATA if stranded; or op_run()'s error.
 */
static int settle(struct content *content, uint32_t partition, struct key from, struct key to,
                  bool hurry)
{
    g_autoptr(slice_probe) probe = probe_create();
    struct settling settling = {.from = from, .to = to, .hurry = hurry, .probe = probe};
    int result = 0;
    do {
        int error = op_run(content->engine, partition, list_page, &settling);
        if (error || !settling.count)
            return error ? error : result;
        probe_run(probe, content->env, content->slices, router_map(content->engine->router), hurry);
        error = op_run(content->engine, partition, decide_page, &settling);
        if (error)
            return error;
        if (settling.lost)
            log_warning(content->env, "writes that had reached no disk are lost, as after a power "
                                      "cut; their files show what they held before");
        if (settling.open && result != -ENODATA)
            result = settling.stranded ? -ENODATA : -EAGAIN;
        struct commit_name last = settling.commits[settling.count - 1];
        settling.from = undo_key(last.ino, last.version + 1);
    } while (page_is_full(&settling));
    return result;
}

int settle_run(void *content, uint32_t partition)
{
    return settle(content, partition, key_kind_start(KEY_PROVISIONAL),
                  key_kind_end(KEY_PROVISIONAL), false);
}

int content_settle_all(struct content *content, uint32_t partition)
{
    int error = settle(content, partition, key_kind_start(KEY_PROVISIONAL),
                       key_kind_end(KEY_PROVISIONAL), true);
    return error == -ENODATA ? -EAGAIN : error;
}

/* ---- For an fsync, or a reader that found nothing ---- */

/* The move of a leaf may have returned while it is only prepared here, and a sync would not save
 * that. It has locked both the directory and its place. */
static int await_move(struct op *op, uint64_t directory)
{
    return op_is_locked(op, directory) ? op_check_lock(op, lock_of_place(directory)) : 0;
}

struct other_names {
    struct op *op;
    int error;
};

static bool await_move_of_name(void *context, struct span key, struct span value)
{
    struct other_names *names = context;
    struct key_fields fields;
    names->error = key_parse(key, &fields) ? await_move(names->op, fields.number) : 0;
    return !names->error;
}

int content_fsync(struct op *op, const Pb__Inode *inode)
{
    op_need_disk(op);
    if (S_ISDIR(inode->mode)) /* none is in a leaf */
        return 0;
    struct other_names names = {op, await_move(op, inode->parent)};
    if (names.error || inode->nlink < 2)
        return names.error;
    struct key from = key_plain(KEY_INODE, inode->ino, SUBKEY_PARENT);
    struct key to = key_subkind_end(KEY_INODE, inode->ino, SUBKEY_PARENT);
    return op_scan(op, &from, &to, await_move_of_name, &names) ?: names.error;
}

struct file_settling {
    const Pb__SettleFileRequest *request;
    uint64_t version; /* the last commit that it is about */
    bool provisional, stranded;
};

static int note_version(struct op *op, const void *argument)
{
    struct file_settling *file = (void *)argument;
    Pb__Inode *inode;
    int error = inode_load(op, file->request->ino, &inode);
    if (error)
        return error;
    file->version = inode->data_version;
    file->provisional =
        inode->data_version && content_check_settled(op, inode->ino) == -ERR_UNFINISHED;
    return 0;
}

static int confirm_settled(struct op *op, const void *argument)
{
    const struct file_settling *file = argument;
    Pb__Inode *inode;
    struct records oldest;
    int error = inode_load(op, file->request->ino, &inode) ?: undo_oldest(op, inode->ino, &oldest);
    if (error)
        return error;
    if (oldest.count && oldest.at[0].number <= file->version)
        return file->stranded ? -EIO : -EAGAIN;

    if (file->request->fsync && (error = content_fsync(op, inode)))
        return error;
    Pb__SettleFileReply reply = PB__SETTLE_FILE_REPLY__INIT;
    error = inode_describe(op, inode, false, &reply.attr);
    if (!error)
        op_reply(op, &reply);
    return error;
}

static int confirm_all_settled(struct op *op, const void *settled)
{
    op_need_disk(op);
    return *(const bool *)settled ? 0 : -EAGAIN;
}

static int settle_partition(struct content *content, struct rpc_call *call, uint32_t partition)
{
    bool settled = content_term(content, partition) && content_settle_all(content, partition) == 0;
    return op_answer(content->engine, call, confirm_all_settled, &settled);
}

static int handle_settle_file(void *context, struct rpc_call *call)
{
    struct content *content = context;
    struct file_settling file = {.request = call->body};
    uint64_t ino = file.request->ino;
    uint32_t partition = id_partition(ino);
    if (file.request->whole_partition)
        return settle_partition(content, call, partition);
    /* Whatever fails here, the answer tells how things stand. */
    if (!content_term(content, partition) ||
        op_run(content->engine, partition, note_version, &file))
        file.version = UINT64_MAX;
    else if (file.provisional)
        file.stranded = settle(content, partition, undo_key(ino, 0),
                               undo_key(ino, file.version + 1), true) == -ENODATA;
    return op_answer(content->engine, call, confirm_settled, &file);
}

void settle_start(struct content *content)
{
    content->settle = task_create(
        content->engine, &(struct task_spec){settle_run, content, PERIOD_NS, .each_term = true});
    rpc_serve(content->engine->rpc, &method_settle_file, handle_settle_file, content);
}
