/*
 * Makes many files of one directory, with their bytes, in one batch. It takes the steps that a
 * create would, so the tree is whole after each request, whatever that says.
 */
#include <sodium.h>

#include "format/bulk.h"
#include "metaserver/data/content.h"
#include "metaserver/namespace/acl.h"
#include "metaserver/namespace/plan.h"

static bool is_upgraded(const struct op *op)
{
    return router_map(op->engine->router)->upgraded;
}

/* ---- Lots. A seal stands in for a record, which would have to be cleared away. ---- */

static uint64_t seal_of(const struct op *op, const Pb__Lot *lot)
{
    uint8_t text[] = "lot client..first...count...", hash[crypto_generichash_BYTES_MIN];
    put_big_endian(text + 4, op->route->client, 8);
    put_big_endian(text + 12, lot->first, 8);
    put_big_endian(text + 20, lot->count, 8);
    crypto_generichash(hash, sizeof hash, text, sizeof text, op->engine->config->token_secret,
                       SECRET_BYTES);
    return get_big_endian(hash, 8);
}

int handle_lot(struct op *op, const void *body)
{
    const Pb__LotRequest *request = body;
    if (!is_upgraded(op))
        return -EOPNOTSUPP;
    if (!request->count || request->count > LOT_NUMBERS_MAX)
        return -EINVAL;
    Pb__Lot lot = PB__LOT__INIT;
    for (uint64_t ino; lot.count < request->count; lot.count++) {
        int error = op_new_ino(op, &ino);
        if (error)
            return error;
        if (!lot.count)
            lot.first = ino;
        else if (ino != lot.first + id_make(0, lot.count))
            break;
    }
    lot.seal = seal_of(op, &lot);
    op_reply(op, &lot);
    return 0;
}

static int check_number(struct op *op, const Pb__Lot *lot, uint64_t ino)
{
    if (!lot || id_partition(ino) != op->partition || id_partition(lot->first) != op->partition ||
        ino < lot->first || ino - lot->first >= id_make(0, lot->count) ||
        lot->seal != seal_of(op, lot))
        return -EINVAL;
    struct key key = key_record(KEY_INODE, ino);
    struct span unused;
    int error = op_get(op, &key, &unused);
    return error == -ENOENT ? 0 : error ? error : -EINVAL;
}

/* ---- One file ---- */

struct filling {
    struct op *op;
    const Pb__FillRequest *request;
    const Pb__Inode *directory;
    struct content_fill content;
};

static int check_file(const Pb__NewFile *file)
{
    const Pb__Inode *given = file->inode;
    if (!given || MAX(MAX(given->atime_nsec, given->mtime_nsec), given->ctime_nsec) >= SECONDS(1) ||
        (file->granted && file->granted->n_trees > TREE_DEPTH_MAX))
        return -EINVAL;
    uint32_t mode = given->mode;
    if (S_ISLNK(mode))
        return symlink_check_target(span_of_field(given->target));
    return S_ISREG(mode) || S_ISCHR(mode) || S_ISBLK(mode) || S_ISFIFO(mode) || S_ISSOCK(mode)
               ? 0
               : -EINVAL;
}

/* Takes only what a create, a chown and a utimes could have set. */
static Pb__Inode *inode_from(struct op *op, const Pb__Inode *given, const Pb__Inode *directory)
{
    Pb__Inode *inode = op_new_message(op, &pb__inode__descriptor);
    inode->ino = given->ino;
    inode->mode = given->mode & (S_IFMT | ALLPERMS);
    inode->uid = given->uid;
    inode->gid = given->gid;
    inode->rdev = S_ISCHR(given->mode) || S_ISBLK(given->mode) ? given->rdev : 0;
    if (S_ISLNK(given->mode)) {
        inode->target = given->target;
        inode->size = given->target.len;
    }
    inode->atime_sec = given->atime_sec;
    inode->atime_nsec = given->atime_nsec;
    inode->mtime_sec = given->mtime_sec;
    inode->mtime_nsec = given->mtime_nsec;
    inode->ctime_sec = given->ctime_sec;
    inode->ctime_nsec = given->ctime_nsec;
    inode->nlink = 1;
    inode->draft = !given->name.len;
    inode->parent = inode->draft ? 0 : directory->ino;
    inode->name = given->name;
    inode->tree = directory->tree;
    inode->trees = directory->trees;
    inode->n_trees = directory->n_trees;
    inode->copies = directory->copies;
    inode->lazy = directory->lazy;
    return inode;
}

static int take_as_given(struct op *op, const Pb__NewFile *file, Pb__MakeStep *make)
{
    make->xattrs = op_new_message(op, &pb__xattrs__descriptor);
    size_t count = file->xattrs ? file->xattrs->n_items : 0;
    int result = count > FILL_XATTRS_MAX ? -E2BIG : check_number(op, file->lot, make->inode->ino);
    for (size_t i = 0; i < count && result >= 0; i++) {
        Pb__SetXattrRequest change = PB__SET_XATTR_REQUEST__INIT;
        change.name = file->xattrs->items[i]->name;
        change.value = file->xattrs->items[i]->value;
        result = xattrs_change(make->xattrs, &make->inode->mode, &change, op_arena(op));
    }
    return MIN(result, 0);
}

static int take_as_create(struct filling *filling, const Pb__NewFile *file, Pb__MakeStep *make)
{
    struct op *op = filling->op;
    Pb__Inode *inode = make->inode;
    if (!S_ISREG(inode->mode) || inode->draft)
        return -EINVAL;
    inode->gid = filling->directory->mode & S_ISGID ? filling->directory->gid : file->creators_gid;
    inode_touch(op, inode, INODE_ATIME | INODE_MTIME | INODE_CTIME);
    return acl_inherit(op, filling->directory, file->umask, inode, &make->xattrs)
               ?: op_new_ino(op, &inode->ino);
}

static int fill_content(struct filling *filling, const Pb__NewFile *file, Pb__Inode *inode)
{
    uint64_t size = S_ISREG(file->inode->mode) ? file->inode->size : 0;
    return content_fill(filling->op, &filling->content, inode, size,
                        span_of_field(file->inline_bytes));
}

/* Gives -EEXIST, having staged nothing, if the name is taken. */
static int make_file(struct filling *filling, const Pb__NewFile *file)
{
    struct op *op = filling->op;
    int error = check_file(file);
    if (error)
        return error;
    struct span name = span_of_field(file->inode->name);
    Pb__Entry present = NO_ENTRY;
    error = name.size ? entry_load(op, filling->directory->ino, name, &present) : 0;
    if (error || present.ino)
        return error ?: fill_content(filling, file, NULL) ?: -EEXIST;

    Pb__MakeStep *make = op_new_message(op, &pb__make_step__descriptor);
    Pb__Inode *inode = make->inode = inode_from(op, file->inode, filling->directory);
    error = filling->request->as_creates ? take_as_create(filling, file, make)
                                         : take_as_given(op, file, make);
    if (!error)
        error = fill_content(filling, file, inode);
    if (error)
        return error;

    g_autoptr(GPtrArray) steps = g_ptr_array_new();
    struct plan plan = {.op = op, .steps = steps};
    plan_step(&plan, PB__STEP__KIND_MAKE)->make = make;
    if (name.size)
        plan_set_entry(&plan, inode->parent, name, NO_ENTRY,
                       entry_of(inode->ino, inode->mode & S_IFMT));
    op->granted = file->granted;
    op->granted_files = true;
    error = steps_apply(op, (Pb__Step **)steps->pdata, steps->len);
    op->granted = NULL;
    return error ?: op->failure;
}

/* ---- The directory ---- */

/* With links it takes entries as any directory does, and snapshots keep it with what is below. It
 * stays an orphan, so all of that goes if its client does. */
static int hide(struct op *op, Pb__Inode *directory)
{
    if (!directory->draft || directory->nlink)
        return -EINVAL;
    directory->nlink = 2;
    directory->born = op_generation(op);
    inode_save(op, directory);
    op_marks(op,
             mark_of_links(directory->ino)); /* no redo of a mkdir in it may come without this */
    return 0;
}

static int check_fill(struct op *op, const Pb__FillRequest *request)
{
    const Pb__SetAttrRequest *attributes = request->attributes;
    if (!is_upgraded(op))
        return -EOPNOTSUPP;
    if (request->n_files > FILL_FILES_MAX || (attributes && attributes->ino != request->directory))
        return -EINVAL;
    return request->n_files && !request->buffered &&
                   replication_short_of_space(op->engine->replication)
               ? -ENOSPC
               : 0;
}

int handle_fill(struct op *op, const void *body)
{
    const Pb__FillRequest *request = body;
    Pb__Inode *directory;
    int error = check_fill(op, request) ?: inode_load(op, request->directory, &directory);
    if (error)
        return error;
    if (!S_ISDIR(directory->mode))
        return -ENOTDIR;
    if (directory->draft && directory->expiring)
        return -ESTALE;
    struct filling filling = {op, request, directory};
    error = request->hide ? hide(op, directory) : 0;
    if (!error)
        error = content_begin_fill(op, request->slice, &filling.content);

    uint32_t taken[FILL_FILES_MAX];
    Pb__FillReply reply = PB__FILL_REPLY__INIT;
    reply.taken = taken;
    for (uint32_t i = 0; i < request->n_files && !error; i++) {
        error = make_file(&filling, request->files[i]);
        if (error == -EEXIST && request->as_creates) {
            taken[reply.n_taken++] = i;
            error = 0;
        }
    }
    if (!error && request->attributes)
        error = attributes_set(op, request->attributes, &directory);
    if (!error && request->as_creates)
        error = inode_load(op, request->directory, &directory)
                    ?: inode_describe(op, directory, false, &reply.directory);
    if (error)
        return error;
    content_end_fill(op, &filling.content);
    if (request->sync)
        op_need_disk(op);
    op_reply(op, &reply);
    return 0;
}
