/*
 * The few changes of which every change of names is made, within one partition or across several.
 * The same code checks a step, applies it, and redoes it after a power cut.
 */
#include "metaserver/namespace/plan.h"

#include "format/inode.h"
#include "metaserver/data/content.h"
#include "metaserver/data/history.h"
#include "metaserver/leases/sessions.h"

/* ---- Marks. The lease keys serve, being hashes of the same things. ---- */

static uint64_t mark_of_name(uint64_t directory, struct span name)
{
    return lease_key_name(directory, name);
}

static uint64_t mark_of_entries(uint64_t directory)
{
    return lease_key_listing(directory);
}

/* That a directory has lost a *branch*: an entry for a directory, or for another partition's inode.
 */
static uint64_t mark_of_pruning(uint64_t directory)
{
    return lease_key_name(directory, span_of_text("/pruning"));
}

uint64_t mark_of_links(uint64_t ino)
{
    return lease_key_inode(ino);
}

/* ---- Entries ---- */

int name_check(struct span name)
{
    if (name.size > NAME_BYTES_MAX)
        return -ENAMETOOLONG;
    return name_is_valid(name) ? 0 : -EINVAL;
}

static struct key entry_key(uint64_t directory, struct span name)
{
    return key_named(directory, SUBKEY_ENTRY, name_cookie(directory, name), name);
}

int entry_load(struct op *op, uint64_t directory, struct span name, Pb__Entry *out)
{
    pb__entry__init(out);
    int error = name_check(name);
    if (error)
        return error;

    struct key key = entry_key(directory, name);
    Pb__Entry *stored;
    error = op_get_message(op, &key, &pb__entry__descriptor, &stored);
    if (!error)
        *out = *stored;
    return error == -ENOENT ? 0 : error;
}

static bool same_entry(const Pb__Entry *a, const Pb__Entry *b)
{
    return a->ino == b->ino && a->type == b->type;
}

static bool is_branch(const struct op *op, const Pb__Entry *entry)
{
    return entry->ino && (S_ISDIR(entry->type) || id_partition(entry->ino) != op->partition);
}

static int apply_set_entry(struct op *op, const Pb__Step *any)
{
    const Pb__SetEntryStep *step = any->set_entry;
    struct span name = span_of_field(step->name);
    Pb__Inode *directory;
    Pb__Entry old;
    int error = inode_load_directory(op, step->directory, &directory);
    if (!error)
        error = entry_load(op, step->directory, name, &old);
    if (error)
        return error;
    if (step->check_trees && !op_is_forced(op) &&
        !inode_has_just_trees(directory, step->trees, step->n_trees))
        return -EXDEV;
    if (!same_entry(&old, step->old_entry))
        return -ERR_MISMATCH;

    const Pb__Entry *new = step->new_entry;
    if (same_entry(&old, new))
        return 0;
    op_builds_on(op, mark_of_links(directory->ino));
    op_builds_on(op, mark_of_name(directory->ino, name));

    struct key key = entry_key(directory->ino, name);
    if (new->ino)
        op_put_message(op, &key, new);
    else
        op_delete(op, &key);
    op_marks(op, mark_of_name(directory->ino, name));
    op_marks(op, mark_of_entries(directory->ino));
    if (is_branch(op, &old))
        op_marks(op, mark_of_pruning(directory->ino));
    op_changes(op, lease_key_name(directory->ino, name));
    op_changes(op, lease_key_listing(directory->ino));

    /* Only sums change here, so that redoing steps on different names works in any order. */
    directory->entry_count += (new->ino != 0) - (old.ino != 0);
    directory->nlink += S_ISDIR(new->type) - S_ISDIR(old.type);
    inode_touch(op, directory, INODE_MTIME | INODE_CTIME);
    inode_stage(op, directory);
    return namespace_hooks(op->engine)
        ->count_directories(op, directory->ino, S_ISDIR(new->type) - S_ISDIR(old.type));
}

/* ---- An inode's names: one in its record, and any others as keys ---- */

struct other_name {
    struct op *op;
    struct key_fields fields;
};

static bool take_first_name(void *context, struct span key, struct span value)
{
    struct other_name *found = context;
    key_parse(op_copy(found->op, key), &found->fields);
    return false;
}

static int promote_other_name(struct op *op, Pb__Inode *inode)
{
    struct other_name found = {.op = op};
    struct key from = key_plain(KEY_INODE, inode->ino, SUBKEY_PARENT);
    struct key to = key_subkind_end(KEY_INODE, inode->ino, SUBKEY_PARENT);
    int error = op_scan(op, &from, &to, take_first_name, &found);
    if (error || !found.fields.number)
        return error ? error : -EIO;

    struct key key = key_named(inode->ino, SUBKEY_PARENT, found.fields.number, found.fields.name);
    op_delete(op, &key);
    inode->parent = found.fields.number;
    inode->name = field_of_span(found.fields.name);
    return 0;
}

static int drop_name(struct op *op, Pb__Inode *inode, uint64_t directory, struct span name)
{
    if (inode->parent == directory && span_equal(span_of_field(inode->name), name)) {
        inode->parent = 0;
        inode->name.len = 0;
        return 0;
    }
    struct key key = key_named(inode->ino, SUBKEY_PARENT, directory, name);
    struct span unused;
    int error = op_get(op, &key, &unused);
    op_delete(op, &key);
    return error == -ENOENT ? -ERR_MISMATCH : error;
}

static void add_name(struct op *op, Pb__Inode *inode, uint64_t directory, struct span name)
{
    if (inode->parent) {
        struct key key = key_named(inode->ino, SUBKEY_PARENT, directory, name);
        op_put(op, &key, span_of(NULL, 0));
    } else {
        inode->parent = directory;
        inode->name = field_of_span(name);
    }
}

struct orphan {
    struct sessions *sessions;
    uint64_t ino;
};

static void note_orphan(void *argument)
{
    const struct orphan *orphan = argument;
    orphans_note(orphan->sessions, orphan->ino);
}

static void make_orphan(struct op *op, Pb__Inode *inode)
{
    struct key key = key_record(KEY_ORPHAN, inode->ino);
    struct orphan *orphan = op_alloc(op, sizeof *orphan);
    *orphan = (struct orphan){sessions_of(op->engine), inode->ino};
    inode->nlink = 0;
    inode->excused_bytes = inode->draft ? 0 : inode_allocated_bytes(inode);
    inode->orphaned = inode->draft ? 0 : op_generation(op);
    op_put(op, &key, span_of(NULL, 0));
    op_on_submit(op, note_orphan, orphan);
}

static int gain_link(Pb__Inode *inode)
{
    if (S_ISDIR(inode->mode))
        return -EPERM;
    if (!inode->nlink)
        return -ENOENT;
    if (inode->nlink >= LINKS_MAX)
        return -EMLINK;
    inode->nlink++;
    return 0;
}

/* A hidden directory (fill.c) whose client was taken for gone is being emptied. */
static bool is_given_up(const Pb__Inode *inode)
{
    return inode->draft && inode->expiring;
}

static int adopt(struct op *op, Pb__Inode *inode, const Pb__RelinkStep *step)
{
    if (!inode->draft)
        return -EINVAL;
    /* What is below it would join a new tree without asking that one's quota. */
    if (!op_is_forced(op) &&
        (is_given_up(inode) || (inode->entry_count && inode->n_trees < step->n_trees)))
        return -ERR_MISMATCH;
    struct key key = key_record(KEY_ORPHAN, inode->ino);
    op_delete(op, &key);
    inode->draft = false;
    if (!inode->nlink) {
        inode->nlink = S_ISDIR(inode->mode) ? 2 : 1;
        inode->born = op_generation(op);
    }
    return 0;
}

/* A name that moves is checked by its two directories' steps. */
static int gain_name(struct op *op, Pb__Inode *inode, const Pb__RelinkStep *step)
{
    const Pb__Inode directory = {.trees = step->trees, .n_trees = step->n_trees};
    bool stays = inode_in_tree(&directory, inode->tree) &&
                 (step->adopt || inode_has_trees(inode, step->trees, step->n_trees));
    int error = step->adopt ? adopt(op, inode, step) : gain_link(inode);
    return error || stays || op_is_forced(op) ? error : -EXDEV;
}

static int lose_link(struct op *op, Pb__Inode *inode)
{
    if (S_ISDIR(inode->mode)) {
        if (inode->entry_count)
            return -ENOTEMPTY;
        if (!op_is_forced(op) && history_has_tree(op, inode->ino))
            return -EBUSY; /* its snapshots are reached through it */
        op_builds_on_all(op, mark_of_entries(inode->ino));
        op_changes(op, lease_key_listing(inode->ino));
    } else if (--inode->nlink) {
        return inode->parent ? 0 : promote_other_name(op, inode);
    }
    make_orphan(op, inode);
    return 0;
}

/* The file that it replaces goes for good, so no power cut may keep this step without the bytes. */
static int check_replacement(struct op *op, const Pb__Inode *inode, const Pb__RelinkStep *step)
{
    if (!step->replaces || op_is_forced(op))
        return 0;
    const Pb__Written *written = step->written;
    if (written && written->ino == inode->ino && written_is_lost(written, inode, 0))
        return -EIO;
    op_builds_on(op, inode_content_mark(inode->ino));
    return step->settled || !inode->extent_count ? 0 : content_check_settled(op, inode->ino);
}

struct branch_search {
    struct op *op;
    bool found;
};

static bool find_branch(void *context, struct span key, struct span value)
{
    struct branch_search *search = context;
    const Pb__Entry *entry = op_unpack(search->op, &pb__entry__descriptor, value);
    search->found = !entry || is_branch(search->op, entry);
    return !search->found;
}

static int check_leaf(struct op *op, const Pb__Inode *inode, const Pb__RelinkStep *step)
{
    if (!step->leaf || op_is_forced(op))
        return 0;
    if (!inode_may_be_leaf(inode))
        return -ERR_MISMATCH;
    op_builds_on_all(op, mark_of_pruning(inode->ino));
    struct branch_search search = {op};
    struct key from = key_plain(KEY_INODE, inode->ino, SUBKEY_ENTRY);
    struct key to = key_subkind_end(KEY_INODE, inode->ino, SUBKEY_ENTRY);
    return op_scan(op, &from, &to, find_branch, &search) ?: search.found ? -ERR_MISMATCH : 0;
}

static int apply_relink(struct op *op, const Pb__Step *any)
{
    const Pb__RelinkStep *step = any->relink;
    struct span old_name = span_of_field(step->old_name), new_name = span_of_field(step->new_name);
    Pb__Inode *inode;
    int error = op_check_lock(op, lock_of_place(step->ino)) ?: inode_load(op, step->ino, &inode);
    if (error == -ESTALE && step->old_directory)
        return -ERR_MISMATCH;
    if (!error && step->type && step->type != (inode->mode & S_IFMT))
        error = -EINVAL;
    if (!error)
        error = check_replacement(op, inode, step) ?: check_leaf(op, inode, step);
    if (!error)
        error = step->old_directory ? drop_name(op, inode, step->old_directory, old_name)
                                    : gain_name(op, inode, step);
    if (!error && !step->new_directory)
        error = lose_link(op, inode);
    if (error)
        return error;

    if (step->new_directory)
        add_name(op, inode, step->new_directory, new_name);
    namespace_hooks(op->engine)->join(op, inode, step->trees, step->n_trees);
    if (step->new_directory && S_ISDIR(inode->mode))
        inode->path_hash = step->new_path_hash;
    op_builds_on(op, mark_of_links(inode->ino));
    op_marks(op, mark_of_links(inode->ino));
    inode_touch(op, inode, INODE_CTIME);
    inode_save(op, inode);
    return 0;
}

/* ---- The other steps ---- */

static int number_new_inode(struct op *op, Pb__Step *step)
{
    if (replication_short_of_space(op->engine->replication))
        return -ENOSPC;
    return op_new_ino(op, &step->make->inode->ino);
}

Pb__Inode *step_made_inode(struct op *op, const Pb__MakeStep *step)
{
    Pb__Inode *inode = op_alloc(op, sizeof *inode);
    *inode = *step->inode;
    inode->version = 1;
    inode->born = op_generation(op);
    inode->xattr_count = step->xattrs ? step->xattrs->n_items : 0;
    inode->xattr_version = inode->xattr_count > 0;
    return inode;
}

static int apply_make(struct op *op, const Pb__Step *any)
{
    const Pb__MakeStep *step = any->make;
    Pb__Inode inode = *step->inode;
    inode.born = op_generation(op);
    if (inode.draft || !inode.nlink)
        make_orphan(op, &inode);
    inode_save_xattrs(op, &inode, step->xattrs);
    inode_save(op, &inode);
    op_marks(op, mark_of_links(inode.ino));
    return 0;
}

static int apply_pin(struct op *op, const Pb__Step *any)
{
    const Pb__PinStep *step = any->pin;
    if (op_is_forced(op))
        return 0;
    Pb__Inode *inode;
    int error = op_check_lock(op, lock_of_place(step->ino)) ?: inode_load(op, step->ino, &inode);
    if (error == -ESTALE)
        return step->parent ? -ERR_MISMATCH : 0;
    if (error)
        return error;
    op_builds_on(op, mark_of_links(inode->ino));
    return inode->parent == step->parent ? 0 : -ERR_MISMATCH;
}

/* Once the transaction is decided, its locks have kept this true. */
static int apply_check(struct op *op, const Pb__Step *any)
{
    const Pb__CheckStep *step = any->check;
    Pb__Inode *inode;
    int error = op_is_forced(op) ? 0 : inode_load(op, step->ino, &inode);
    if (error || op_is_forced(op))
        return error == -ESTALE ? -ERR_MISMATCH : error;
    bool same_rights =
        !step->mode || (inode->mode == step->mode && inode->uid == step->uid &&
                        inode->gid == step->gid && inode->xattr_version == step->xattr_version);
    bool same_version =
        !step->version || (inode->version == step->version && inode->ctime_sec == step->ctime_sec &&
                           inode->ctime_nsec == step->ctime_nsec);
    return same_rights && same_version && !is_given_up(inode) ? 0 : -ERR_MISMATCH;
}

static int apply_edit(struct op *op, const Pb__Step *step)
{
    return content_edit(op, step->edit);
}

static int apply_set_attr(struct op *op, const Pb__Step *step)
{
    return attributes_set(op, step->set_attr, &(Pb__Inode *){NULL});
}

static int apply_set_xattr(struct op *op, const Pb__Step *step)
{
    return attributes_set_xattr(op, step->set_xattr, &(Pb__Inode *){NULL});
}

static uint64_t step_ino(const Pb__Step *step)
{
    switch (step->kind_case) {
    case PB__STEP__KIND_SET_ENTRY:
        return step->set_entry->old_entry && step->set_entry->new_entry ? step->set_entry->directory
                                                                        : 0;
    case PB__STEP__KIND_RELINK:
        return MAX(step->relink->old_name.len, step->relink->new_name.len) <= NAME_BYTES_MAX
                   ? step->relink->ino
                   : 0;
    case PB__STEP__KIND_MAKE:
        return step->make->inode ? step->make->inode->ino : 0;
    case PB__STEP__KIND_PIN:
        return step->pin->ino;
    case PB__STEP__KIND_CHECK:
        return step->check->ino;
    case PB__STEP__KIND_EDIT:
        return step->edit->ino;
    case PB__STEP__KIND_SET_ATTR:
        return step->set_attr->ino;
    case PB__STEP__KIND_SET_XATTR:
        return step->set_xattr->ino;
    default:
        return 0;
    }
}

void steps_register(struct engine *engine)
{
    static const struct step_kind kinds[] = {
        {PB__STEP__KIND_SET_ENTRY, step_ino, apply_set_entry},
        {PB__STEP__KIND_RELINK, step_ino, apply_relink},
        {PB__STEP__KIND_MAKE, step_ino, apply_make, .pick_numbers = number_new_inode},
        {PB__STEP__KIND_PIN, step_ino, apply_pin, .locks_place = true},
        {PB__STEP__KIND_CHECK, step_ino, apply_check},
        {PB__STEP__KIND_EDIT, step_ino, apply_edit},
        {PB__STEP__KIND_SET_ATTR, step_ino, apply_set_attr},
        {PB__STEP__KIND_SET_XATTR, step_ino, apply_set_xattr},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        step_kind_add(engine, &kinds[i]);
}
