/*
 * Removes an expired inode as `rm -rf` would if whoever set the expiry ran it now. It uses
 * the calls that a client would use, so a new primary just starts again.
 */
#include <unistd.h>

#include "client/rights.h"
#include "format/namespace.h"
#include "metaserver/trees/state.h"

#define PAGE_ENTRIES 64

struct sweep {
    struct engine *engine;
    const Pb__Inode *top;
    struct client_credentials who;
    uint64_t reach, tree; /* see Pb__Expirer */
    Pb__ExpiryStop *stop;
};

/* ---- What the user may do ---- */

/* A directory as it is now. */
typedef struct {
    rpc_reply reply;
    const Pb__Inode *inode;
    const Pb__Xattrs *xattrs;
} folder;

static void folder_clear(folder *it)
{
    rpc_reply_clear(&it->reply);
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(folder, folder_clear)

/* Gives -ENOENT if it has been removed. */
static int folder_load(const struct sweep *sweep, uint64_t ino, folder *out)
{
    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = ino;
    int error =
        remote_call(sweep->engine, &method_getxattrs, id_partition(ino), &request, &out->reply);
    if (error)
        return error == -ESTALE ? -ENOENT : error;
    const Pb__GetXattrsReply *answer = out->reply.body;
    if (!answer->attr || !answer->attr->inode)
        return -EPROTO;
    out->inode = answer->attr->inode;
    out->xattrs = answer->xattrs;
    return out->inode->nlink ? 0 : -ENOENT;
}

/* An expiry that has no powers on record has no groups either, and one of those might forbid it. */
static bool allows(const struct sweep *sweep, const folder *it, int mask)
{
    if (sweep->who.powers)
        return rights_allow(&sweep->who, it->inode, it->xattrs, mask);
    struct client_credentials member = {sweep->who.uid, it->inode->gid};
    struct client_credentials stranger = {sweep->who.uid, ~it->inode->gid};
    return rights_plainly_allow(&member, it->inode, mask) &&
           rights_plainly_allow(&stranger, it->inode, mask);
}

/* Loads a directory, and gives -EACCES unless the user could get into it. Unless `below` is 0,
 * gives -ENOENT if it has been moved out of that one. */
static int enter(const struct sweep *sweep, uint64_t ino, uint64_t below, folder *out)
{
    int error = folder_load(sweep, ino, out);
    if (error)
        return error;
    bool is_below = !below;
    bool is_open = !sweep->tree || inode_in_tree(out->inode, sweep->tree);
    g_auto(folder) above = {0};
    for (const folder *at = out; !error; at = &above) {
        ino = at->inode->ino;
        is_below |= ino == below;
        is_open &= allows(sweep, at, X_OK);
        if (ino == ROOT_INO || at->inode->draft ||
            (is_below && (ino == sweep->reach || ino == sweep->tree)))
            return !is_below ? -ENOENT : is_open ? 0 : -EACCES;
        uint64_t parent = at->inode->parent;
        folder_clear(&above);
        error = folder_load(sweep, parent, &above);
    }
    return error;
}

/* ---- One name ---- */

static int check_removal(const struct sweep *sweep, const folder *directory, uint64_t ino)
{
    if (!allows(sweep, directory, W_OK | X_OK))
        return -EACCES;
    if (!(directory->inode->mode & S_ISVTX))
        return 0;
    autofree_message(Pb__Inode) inode = NULL;
    int error = remote_get_inode(sweep->engine, ino, &inode);
    return error || rights_pass_sticky(&sweep->who, directory->inode, inode) ? error : -EACCES;
}

static int remove_name(const struct sweep *sweep, const folder *directory, const Pb__Dirent *entry)
{
    Pb__RemoveRequest request = PB__REMOVE_REQUEST__INIT;
    request.directory = directory->inode->ino;
    request.name = entry->name;
    request.is_rmdir = S_ISDIR(entry->type);
    request.only_ino = entry->ino;
    int error = check_removal(sweep, directory, entry->ino);
    return error ? error
                 : remote_call(sweep->engine, &method_remove, id_partition(request.directory),
                               &request, NULL);
}

/* Gives only an error after which to start again. What fills a directory has had its own reason
 * noted, or is new. */
static int note(const struct sweep *sweep, int result)
{
    sweep->stop->for_rights |= result == -EACCES;
    sweep->stop->for_snapshots |= result == -EBUSY;
    bool is_answer = result == -EACCES || result == -EBUSY || result == -ENOTEMPTY ||
                     result == -ENOENT || result == -ESTALE;
    return is_answer ? 0 : result;
}

static int remove_from(const struct sweep *sweep, uint64_t parent, struct span name,
                       const Pb__Inode *inode)
{
    Pb__Dirent entry = {.name = field_of_span(name), .ino = inode->ino, .type = inode->mode};
    g_auto(folder) directory = {0};
    int error =
        enter(sweep, parent, inode->ino == sweep->top->ino ? 0 : sweep->top->ino, &directory);
    return note(sweep, error ? error : remove_name(sweep, &directory, &entry));
}

/* ---- A directory ---- */

/* One that is yet to be emptied and removed. */
struct level {
    uint64_t ino, after_cookie;
    bool listed;
};

struct removal {
    const struct sweep *sweep;
    const folder *directory;
    const Pb__Dirent *entry;
    int result;
};

static void remove_entry(void *argument)
{
    struct removal *removal = argument;
    removal->result = remove_name(removal->sweep, removal->directory, removal->entry);
}

/* Subdirectories that stay are added to the levels. */
static int remove_entries(const struct sweep *sweep, const folder *directory,
                          Pb__Dirent *const *entries, size_t count, GArray *levels)
{
    struct removal removals[PAGE_ENTRIES];
    struct fiber_group group = {0};
    for (size_t i = 0; i < count; i++) {
        removals[i] = (struct removal){sweep, directory, entries[i]};
        fiber_group_spawn(sweep->engine->env, &group, remove_entry, &removals[i]);
    }
    fiber_group_join(sweep->engine->env, &group);
    int error = 0;
    for (size_t i = 0; i < count && !error; i++) {
        int result = removals[i].result;
        struct level level = {entries[i]->ino};
        if (S_ISDIR(entries[i]->type) && (result == -ENOTEMPTY || result == -EACCES))
            g_array_append_val(levels, level);
        else
            error = note(sweep, result);
    }
    return error;
}

/* Of the last level. Each page is entered afresh, so that it follows a chmod or a move. */
static int remove_page(const struct sweep *sweep, GArray *levels)
{
    struct level *level = &g_array_index(levels, struct level, levels->len - 1);
    level->listed = true;
    g_auto(folder) directory = {0};
    int error = enter(sweep, level->ino, sweep->top->ino, &directory);
    if (!error && !allows(sweep, &directory, R_OK))
        error = -EACCES;
    if (error == -EACCES && directory.inode && !directory.inode->entry_count)
        return 0;
    if (error)
        return note(sweep, error);

    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = level->ino;
    request.after_cookie = level->after_cookie;
    request.limit = PAGE_ENTRIES;
    g_auto(rpc_reply) reply = {0};
    error = remote_call(sweep->engine, &method_list, id_partition(level->ino), &request, &reply);
    if (error)
        return note(sweep, error);
    const Pb__Listing *listing = reply.body;
    size_t count = MIN(listing->n_entries, PAGE_ENTRIES);
    if (count && !listing->at_end) {
        level->listed = false;
        level->after_cookie =
            name_cookie(level->ino, span_of_field(listing->entries[count - 1]->name));
    }
    return remove_entries(sweep, &directory, listing->entries, count, levels);
}

static int remove_emptied(const struct sweep *sweep, uint64_t ino)
{
    g_auto(folder) it = {0};
    int error = folder_load(sweep, ino, &it);
    if (error || it.inode->draft)
        return note(sweep, error);
    return remove_from(sweep, it.inode->parent, span_of_field(it.inode->name), it.inode);
}

static int remove_directory(const struct sweep *sweep)
{
    g_autoptr(GArray) levels = g_array_new(FALSE, FALSE, sizeof(struct level));
    struct level last = {sweep->top->ino};
    g_array_append_val(levels, last);
    int error = 0;
    while (levels->len && !error) {
        last = g_array_index(levels, struct level, levels->len - 1);
        if (last.listed)
            g_array_set_size(levels, levels->len - 1);
        error = last.listed ? remove_emptied(sweep, last.ino) : remove_page(sweep, levels);
    }
    return error;
}

/* ---- A file ---- */

struct other_names {
    uint64_t ino;
    GPtrArray *keys; /* of GBytes */
};

static bool add_key(void *keys, struct span key, struct span value)
{
    g_ptr_array_add(keys, g_bytes_new(key.data, key.size));
    return true;
}

static int load_other_names(struct op *op, const void *argument)
{
    const struct other_names *names = argument;
    g_ptr_array_set_size(names->keys, 0);
    struct key from = key_plain(KEY_INODE, names->ino, SUBKEY_PARENT);
    struct key to = key_subkind_end(KEY_INODE, names->ino, SUBKEY_PARENT);
    return op_scan(op, &from, &to, add_key, names->keys);
}

static int remove_file(const struct sweep *sweep)
{
    const Pb__Inode *file = sweep->top;
    g_autoptr(GPtrArray) keys = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    int error = file->nlink > 1 ? op_run(sweep->engine, id_partition(file->ino), load_other_names,
                                         &(struct other_names){file->ino, keys})
                                : 0;
    for (guint i = 0; i < keys->len && !error; i++) {
        struct key_fields fields;
        key_parse(span_of_bytes(keys->pdata[i]), &fields);
        error = remove_from(sweep, fields.number, fields.name, file);
    }
    return error ? error : remove_from(sweep, file->parent, span_of_field(file->name), file);
}

int sweep_inode(struct engine *engine, uint64_t ino, Pb__ExpiryStop *stop)
{
    int error = 0;
    while (!error && !stop->for_rights && !stop->for_snapshots) {
        autofree_message(Pb__Inode) top = NULL;
        error = remote_get_inode(engine, ino, &top);
        if (error || !top->nlink || (top->draft && !top->entry_count))
            return error == -ESTALE ? 0 : error;
        struct sweep sweep = {engine, top, {top->expires_by}, .stop = stop};
        const Pb__Expirer *by = top->expirer;
        if (by && by->uid == top->expires_by) {
            sweep.who =
                (struct client_credentials){by->uid, by->gid, by->groups, by->n_groups, by->powers};
            sweep.reach = by->reach;
            sweep.tree = by->tree;
        }
        error = S_ISDIR(top->mode) ? remove_directory(&sweep) : remove_file(&sweep);
    }
    return error;
}
