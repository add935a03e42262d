/* A transaction's new files, for as long as they are only in its memory. */
#include "client/session/cache.h"
#include "client/view/transaction.h"
#include "format/xattrs.h"

#define FIRST_LOT_NUMBERS 8
#define OVERHEAD_BYTES (2 * KIB) /* what a file takes besides its bytes */

/* ---- Inode numbers ---- */

/* What is left of the last lot from one partition. */
struct numbers {
    uint64_t partition; /* first, as the key of its table */
    Pb__Lot lot;
    uint32_t used;
};

static struct numbers *numbers_of(struct transaction *transaction, uint64_t partition)
{
    struct numbers *numbers = g_hash_table_lookup(transaction->numbers, &partition);
    if (!numbers) {
        numbers = g_memdup2(&(struct numbers){partition, PB__LOT__INIT}, sizeof *numbers);
        g_hash_table_add(transaction->numbers, numbers);
    }
    return numbers;
}

int unsent_stock_numbers(struct transaction *transaction, uint32_t partition)
{
    struct numbers *numbers = numbers_of(transaction, partition);
    if (transaction->one_by_one || numbers->used < numbers->lot.count)
        return 0;
    Pb__LotRequest request = PB__LOT_REQUEST__INIT;
    request.count = transaction->lot_size =
        CLAMP(2 * transaction->lot_size, FIRST_LOT_NUMBERS, LOT_NUMBERS_MAX);
    g_auto(rpc_reply) reply = {0};
    int error = session_ask(transaction->live->router, 0, &method_lot, partition, &request, &reply);
    transaction->one_by_one |= fill_is_refused(error);
    if (error)
        return transaction->one_by_one ? 0 : error;
    const Pb__Lot *lot = reply.body;
    if (!lot->count || id_partition(lot->first) != partition)
        return -EPROTO;
    numbers->lot.first = lot->first;
    numbers->lot.count = lot->count;
    numbers->lot.seal = lot->seal;
    numbers->used = 0;
    return 0;
}

/* ---- Making ---- */

static void add_weight(struct transaction *transaction, struct unsent *unsent, size_t bytes)
{
    unsent->weight += bytes;
    transaction->unsent_bytes += bytes;
}

static Pb__Inode inode_in(const struct seen *directory, const struct client_user *user,
                          const struct new_inode *what)
{
    Pb__Inode above = seen_inode(directory), inode = fill_inode_in(&above, user, what->mode);
    inode.rdev = S_ISCHR(what->mode) || S_ISBLK(what->mode) ? what->rdev : 0;
    if (S_ISLNK(what->mode)) {
        inode.target = field_of_span(what->target);
        inode.size = what->target.size;
    }
    return inode;
}

/* The server has the last word on all else, and gives the error. */
static bool is_plain(struct span name, const struct new_inode *what)
{
    uint32_t mode = what->mode;
    if (!name_is_valid(name))
        return false;
    if (S_ISLNK(mode))
        return what->target.size && what->target.size <= SYMLINK_BYTES_MAX &&
               !memchr(what->target.data, 0, what->target.size);
    return S_ISREG(mode) || S_ISCHR(mode) || S_ISBLK(mode) || S_ISFIFO(mode) || S_ISSOCK(mode);
}

int unsent_create(struct transaction *transaction, struct seen *directory,
                  const struct client_user *user, struct span name, const struct new_inode *what,
                  struct seen **out)
{
    *out = NULL;
    if (transaction->one_by_one || !is_plain(name, what))
        return 0;
    Pb__Inode inode = inode_in(directory, user, what);
    uint32_t partition = id_partition(directory->ino);
    int error = unsent_stock_numbers(transaction, partition);
    if (!error && !transaction->one_by_one)
        error =
            seen_load_xattrs(transaction, directory) ?: fill_await_room(transaction->live, &inode);
    if (error || transaction->one_by_one)
        return error;

    struct unsent *unsent = g_new0(struct unsent, 1);
    if (!fill_take_room(transaction->live, &inode, 1, 0, &unsent->room)) {
        g_free(unsent);
        return 0;
    }
    struct numbers *numbers = numbers_of(transaction, partition);
    unsent->home = directory;
    unsent->lot = numbers->lot;
    unsent->bytes = g_byte_array_new();
    unsent->made_ns = env_now(transaction->live->env);
    unsent->call = transaction->calls;
    inode.ino = numbers->lot.first + id_make(0, numbers->used++);

    struct arena arena = {0};
    Pb__Xattrs xattrs = PB__XATTRS__INIT;
    if (!S_ISLNK(inode.mode))
        xattrs_inherit(&xattrs, &inode.mode, directory->xattrs, user->umask, &arena);
    inode.xattr_count = xattrs.n_items;
    struct seen *seen = *out = seen_add(transaction, &(inode_view){inode_share(&inode)}, true);
    seen->xattrs = xattrs.n_items ? message_copy(&xattrs) : NULL;
    arena_clear(&arena);
    seen_touch(transaction, seen, true);
    seen->now.atime_sec = seen->now.mtime_sec;
    seen->now.atime_nsec = seen->now.mtime_nsec;

    seen->unsent = unsent;
    unsent->link.data = seen;
    g_queue_push_tail_link(&transaction->unsent, &unsent->link);
    size_t xattr_bytes = seen->xattrs ? pb__xattrs__get_packed_size(seen->xattrs) : 0;
    add_weight(transaction, unsent, OVERHEAD_BYTES + inode.target.len + xattr_bytes);
    send_start(transaction);
    return 0;
}

void unsent_drop(struct transaction *transaction, struct seen *seen)
{
    struct unsent *unsent = g_steal_pointer(&seen->unsent);
    g_queue_unlink(&transaction->unsent, &unsent->link);
    transaction->unsent_bytes -= unsent->weight;
    fill_return_room(transaction->live, &unsent->room);
    g_byte_array_unref(unsent->bytes);
    g_free(unsent);
}

/* ---- Changing. Each returns false, having done nothing, if the file must be sent first. ---- */

bool unsent_write(struct transaction *transaction, struct seen *seen, uint64_t offset,
                  struct span data)
{
    struct unsent *unsent = seen->unsent;
    size_t size = unsent->bytes->len;
    if (offset > size || data.size > FILL_FILE_BYTES_MAX - offset) /* a hole, or a large file */
        return false;
    size_t growth = MAX(size, offset + data.size) - size;
    Pb__Inode inode = seen_inode(seen);
    if (!fill_take_room(transaction->live, &inode, 0, growth, &unsent->room))
        return false;
    g_byte_array_set_size(unsent->bytes, size + growth);
    memcpy(unsent->bytes->data + offset, data.data, data.size);
    add_weight(transaction, unsent, growth);
    return true;
}

bool unsent_truncate(struct seen *seen, uint64_t size)
{
    if (size > seen->unsent->bytes->len)
        return false;
    g_byte_array_set_size(seen->unsent->bytes, size);
    return true;
}

bool unsent_change_owners(struct transaction *transaction, struct seen *seen,
                          const struct client_setattr *change)
{
    struct unsent *unsent = seen->unsent;
    Pb__Inode inode = seen_inode(seen);
    inode.uid = change->set_uid ? change->uid : inode.uid;
    inode.gid = change->set_gid ? change->gid : inode.gid;
    if (inode.uid == seen->now.uid && inode.gid == seen->now.gid)
        return true;
    if (!fill_take_room(transaction->live, &inode, 1, unsent->bytes->len, NULL))
        return false;
    fill_return_room(transaction->live, &unsent->room);
    return fill_take_room(transaction->live, &inode, 1, unsent->bytes->len, &unsent->room);
}

bool unsent_add_xattr(struct transaction *transaction, struct seen *seen,
                      const Pb__SetXattrRequest *request)
{
    if (seen->now.xattr_count >= FILL_XATTRS_MAX)
        return false;
    add_weight(transaction, seen->unsent, request->name.len + request->value.len);
    return true;
}
