/* A transaction's names: what each led to in the live tree, and what it leads to now. */
#include <stdio.h>

#include "client/live/live.h"
#include "client/view/transaction.h"
#include "format/acl.h"

static gint compare_names(gconstpointer left, gconstpointer right, gpointer unused)
{
    const struct name *a = left, *b = right;
    return a->cookie != b->cookie ? (a->cookie > b->cookie) - (a->cookie < b->cookie)
                                  : span_compare(a->text, b->text);
}

GTree *entries_create(void)
{
    return g_tree_new_full(compare_names, NULL, g_free, NULL);
}

static Pb__Entry entry_of(uint64_t ino, uint32_t mode)
{
    Pb__Entry entry = PB__ENTRY__INIT;
    entry.ino = ino;
    entry.type = ino ? mode & S_IFMT : 0;
    return entry;
}

static struct name *name_find(const struct seen *directory, struct span text)
{
    return g_tree_lookup(directory->names, &(struct name){name_cookie(directory->ino, text), text});
}

static struct name *name_add(struct seen *directory, struct span text, Pb__Entry entry)
{
    struct name *name = g_malloc(sizeof *name + text.size);
    *name = (struct name){name_cookie(directory->ino, text),
                          span_of(memcpy(name + 1, text.data, text.size), text.size), entry, entry};
    g_tree_insert(directory->names, name, name);
    return name;
}

static int look_up_live(struct client *live, uint64_t directory, struct span text, Pb__Entry *out)
{
    struct client_entry found;
    int error = client_lookup(live, directory, text, &found);
    *out = error ? entry_of(0, 0) : entry_of(found.attr.stat.st_ino, found.attr.stat.st_mode);
    return error == -ENOENT ? 0 : error;
}

static int get_directory(struct transaction *transaction, uint64_t ino, struct seen **out)
{
    int error = seen_get(transaction, ino, out);
    return error ? error : (*out)->names ? 0 : -ENOTDIR;
}

/* A name in a directory, which is noted as seen. */
struct place {
    struct seen *directory;
    struct name *name;
    struct seen *inode; /* NULL if the name is free */
};

static int find(struct transaction *transaction, uint64_t directory, struct span text,
                struct place *out)
{
    *out = (struct place){0};
    if (text.size > NAME_BYTES_MAX)
        return -ENAMETOOLONG;
    int error = get_directory(transaction, directory, &out->directory);
    if (error || !out->directory->now.nlink)
        return error ? error : -ENOENT;
    out->name = name_find(out->directory, text);
    if (!out->name || out->name->only_listed)
        error = transaction_make_room(transaction);
    if (!error && !out->name) {
        Pb__Entry entry = entry_of(0, 0);
        if (!out->directory->listed &&
            (!out->directory->hidden || forget_may_have(transaction, directory, text)) &&
            !(error = look_up_live(transaction->live, directory, text, &entry)))
            error = seen_check_rights(transaction, out->directory);
        if (!error)
            out->name = name_add(out->directory, text, entry);
    }
    if (error)
        return error;
    out->name->only_listed = false;
    return out->name->now.ino ? seen_get(transaction, out->name->now.ino, &out->inode) : 0;
}

/* ---- Listing ---- */

struct listing {
    struct transaction *transaction;
    struct seen *directory;
    bool checks; /* compares, and adds nothing */
    uint64_t cookie;
    size_t matches;
    int error;
};

static void note_listed(struct name *name)
{
    name->only_listed = name->was_listed = true;
}

static bool take_dirent(void *context, const struct client_dirent *dirent)
{
    struct listing *listing = context;
    listing->cookie = dirent->cookie;
    if (dirent->cookie <= COOKIE_DOT_DOT)
        return true;
    const struct name *known = name_find(listing->directory, dirent->name);
    if (listing->checks && (!known || known->old.ino != dirent->ino))
        listing->error = -EAGAIN;
    else if (!known && listing->transaction->listed_names++ >= LISTED_NAMES_MAX)
        listing->error = -E2BIG;
    else if (!known)
        note_listed(
            name_add(listing->directory, dirent->name, entry_of(dirent->ino, dirent->type)));
    listing->matches++;
    return !listing->error;
}

static int list_live(struct listing *listing)
{
    struct client_listing *open;
    int error = client_opendir(listing->transaction->live, listing->directory->ino, &open);
    if (error)
        return error;
    for (uint64_t before = UINT64_MAX; !error && !listing->error && listing->cookie != before;) {
        before = listing->cookie;
        error = client_readdir(open, before, false, take_dirent, listing);
    }
    client_closedir(open);
    return error ? error : listing->error;
}

static int list_all(struct transaction *transaction, struct seen *directory)
{
    if (directory->listed)
        return 0;
    int error = seen_check_rights(transaction, directory);
    if (!error)
        error = list_live(&(struct listing){transaction, directory});
    directory->listed = !error;
    return error;
}

int entries_check_listing(struct transaction *transaction, struct seen *directory)
{
    struct listing listing = {transaction, directory, .checks = true};
    int error = list_live(&listing);
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at))
        listing.matches -= ((const struct name *)g_tree_node_value(at))->old.ino != 0;
    return error ? error : listing.matches ? -EAGAIN : 0;
}

int entries_check_names(struct transaction *transaction, struct seen *directory)
{
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at)) {
        const struct name *name = g_tree_node_value(at);
        Pb__Entry live = name->old;
        int error = name->only_listed
                        ? 0
                        : look_up_live(transaction->live, directory->ino, name->text, &live);
        if (error || live.ino != name->old.ino)
            return error ? error : -EAGAIN;
    }
    return 0;
}

int transaction_list(struct client *client, uint64_t ino, uint64_t after_cookie,
                     client_dirent_visitor *visit, void *context)
{
    struct seen *directory;
    int error = get_directory(transaction_of(client), ino, &directory);
    if (!error)
        error = list_all(transaction_of(client), directory);
    if (error)
        return error;
    for (GTreeNode *at = g_tree_lower_bound(directory->names, &(struct name){after_cookie + 1}); at;
         at = g_tree_node_next(at)) {
        const struct name *name = g_tree_node_value(at);
        struct client_dirent dirent = {name->text, name->now.ino, name->cookie, name->now.type};
        if (dirent.ino && !visit(context, &dirent))
            break;
    }
    return 0;
}

static int check_empty(struct transaction *transaction, struct seen *directory)
{
    int error = list_all(transaction, directory);
    for (GTreeNode *at = g_tree_node_first(directory->names); at && !error;
         at = g_tree_node_next(at))
        if (((const struct name *)g_tree_node_value(at))->now.ino)
            error = -ENOTEMPTY;
    return error;
}

/* ---- Changing ---- */

static void describe(struct transaction *transaction, struct seen *seen, struct client_entry *out)
{
    *out = (struct client_entry){0};
    seen_describe(transaction, seen, &out->attr);
}

int transaction_lookup(struct client *client, uint64_t directory, struct span name,
                       struct client_entry *out)
{
    struct place place;
    int error = find(transaction_of(client), directory, name, &place);
    if (error || !place.inode)
        return error ? error : -ENOENT;
    describe(transaction_of(client), place.inode, out);
    return 0;
}

/* `inode` may be NULL. */
static void set_name(struct transaction *transaction, struct place *place, struct seen *inode)
{
    Pb__Entry entry = inode ? entry_of(inode->ino, inode->now.mode) : entry_of(0, 0);
    place->directory->now.nlink += S_ISDIR(entry.type) - S_ISDIR(place->name->now.type);
    place->name->now = entry;
    seen_touch(transaction, place->directory, true);
    if (inode) {
        inode->now.parent = place->directory->ino;
        seen_touch(transaction, inode, false);
    }
    if (inode && inode->unsent) {
        inode->unsent->directory = place->directory;
        inode->unsent->name = place->name;
    }
}

static void drop_link(struct transaction *transaction, struct seen *inode)
{
    inode->now.nlink = inode->names || !inode->now.nlink ? 0 : inode->now.nlink - 1;
    seen_touch(transaction, inode, false);
}

static int find_free(struct transaction *transaction, uint64_t directory, struct span name,
                     struct place *out)
{
    int error = find(transaction, directory, name, out);
    return error ? error : out->inode ? -EEXIST : 0;
}

static int copy_changed_rights(struct client *live, const struct seen *directory, uint64_t to)
{
    struct client_setattr rights = {
        .set_mode = true, .mode = directory->now.mode, .set_gid = true, .gid = directory->now.gid};
    int error = client_setattr(live, to, &rights, NULL);
    for (guint i = 0; directory->xattr_changes && i < directory->xattr_changes->len && !error;
         i++) {
        Pb__SetXattrRequest change = *(Pb__SetXattrRequest *)directory->xattr_changes->pdata[i];
        change.ino = to;
        if (span_equal(span_of_field(change.name), span_of_text(ACL_DEFAULT_NAME)))
            error = client_change_xattr(live, &change);
    }
    return error;
}

/* Where the live directory lacks rights that are to be inherited, a stand-in gets them. */
static int draft_in(struct client *live, const struct seen *directory,
                    const struct client_user *user, struct span name, const struct new_inode *what,
                    inode_view *out)
{
    if (!directory->changes.set_mode && !directory->changes.set_gid && !directory->xattr_changes)
        return session_draft(live, user, directory->ino, name, what, out);
    g_auto(inode_view) stand_in = {0};
    int error = session_draft(live, user, directory->ino, name,
                              &(struct new_inode){S_IFDIR | S_IRWXU}, &stand_in);
    if (error)
        return error;
    error = copy_changed_rights(live, directory, stand_in.inode->ino);
    if (!error)
        error = session_draft(live, user, stand_in.inode->ino, name, what, out);
    session_release_draft(live, stand_in.inode->ino);
    return error;
}

/* Takes the result of a change in a hidden directory. One that was given up may have happened. */
static int end_hidden_change(struct transaction *transaction, int result)
{
    return result == -EINTR || result == -ETIMEDOUT || result == -ENOENT || result == -EEXIST
               ? transaction_break(transaction, result)
               : result;
}

static int hide(struct transaction *transaction, struct seen *directory)
{
    Pb__FillRequest request = PB__FILL_REQUEST__INIT;
    request.directory = directory->ino;
    request.hide = true;
    int error = fill_send(transaction->live, request, 0, NULL, 0, NULL);
    transaction->one_by_one |= fill_is_refused(error);
    transaction->has_hidden |= directory->hidden = !error;
    return end_hidden_change(transaction, fill_is_refused(error) ? 0 : error);
}

static int make_draft(struct transaction *transaction, const struct place *place,
                      const struct client_user *user, const struct new_inode *what,
                      struct seen **out)
{
    g_auto(inode_view) made = {0};
    int error = draft_in(transaction->live, place->directory, user, place->name->text, what, &made);
    if (error)
        return error;
    *out = seen_add(transaction, &made, true);
    (*out)->is_draft = (*out)->held = true;
    (*out)->now.nlink = 0; /* until it has its name */
    return S_ISDIR(what->mode) && !transaction->one_by_one ? hide(transaction, *out) : 0;
}

/* Makes it on its server, under its name. */
static int make_in_hidden(struct transaction *transaction, const struct place *place,
                          const struct client_user *user, const struct new_inode *what,
                          struct seen **out)
{
    g_auto(inode_view) made = {0};
    int error =
        live_make(transaction->live, user, place->directory->ino, place->name->text, what, &made);
    if ((error = end_hidden_change(transaction, error)))
        return error;
    *out = seen_add(transaction, &made, true);
    (*out)->hidden = S_ISDIR(what->mode);
    place->name->old = entry_of((*out)->ino, what->mode);
    return 0;
}

struct stocking {
    struct transaction *transaction;
    uint32_t partition;
};

static void stock_numbers(void *argument)
{
    const struct stocking *stocking = argument;
    unsent_stock_numbers(stocking->transaction, stocking->partition); /* or its first file does */
}

/* The numbers for a directory's files are fetched meanwhile. */
static int make_on_server(struct transaction *transaction, const struct place *place,
                          const struct client_user *user, const struct new_inode *what,
                          struct seen **out)
{
    struct env *env = transaction->live->env;
    int error = seen_send_rights(transaction, place->directory);
    if (error)
        return error;
    bool by_name = place->directory->hidden && !place->name->old.ino;
    uint64_t hash = path_hash_extend(place->directory->base->path_hash, place->name->text);
    size_t partitions = router_map(transaction->live->router)->pb->n_partitions;
    struct stocking stocking = {transaction, path_hash_partition(hash, partitions)};
    struct fiber_group group = {0};
    if (by_name && S_ISDIR(what->mode))
        fiber_group_spawn(env, &group, stock_numbers, &stocking);
    error = by_name ? make_in_hidden(transaction, place, user, what, out)
                    : make_draft(transaction, place, user, what, out);
    fiber_group_join(env, &group);
    return error;
}

int transaction_create(struct client *client, const struct client_user *user, uint64_t directory,
                       struct span name, const struct new_inode *what, struct client_entry *out)
{
    struct transaction *transaction = transaction_of(client);
    struct place place;
    struct seen *seen = NULL;
    int error = find_free(transaction, directory, name, &place);
    if (!error)
        error = transaction_make_room(transaction);
    transaction->one_by_one |= !error && !fill_is_served(client);
    if (!error)
        error = unsent_create(transaction, place.directory, user, name, what, &seen);
    if (!error && !seen)
        error = make_on_server(transaction, &place, user, what, &seen);
    if (error)
        return error;
    seen->now.nlink = seen->names ? 2 : 1;
    set_name(transaction, &place, seen);
    describe(transaction, seen, out);
    return 0;
}

int transaction_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
                      struct span name, uint32_t mode, struct client_entry *out)
{
    struct new_inode what = {S_IFDIR | (mode & ~S_IFMT)};
    return transaction_create(client, user, directory, name, &what, out);
}

int transaction_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
                     struct client_entry *out)
{
    struct transaction *transaction = transaction_of(client);
    struct place place;
    struct seen *seen;
    int error = find_free(transaction, directory, name, &place);
    if (!error)
        error = seen_get(transaction, ino, &seen);
    if (error)
        return error;
    if (seen->names || !seen->now.nlink || seen->now.nlink >= LINKS_MAX)
        return seen->names ? -EPERM : seen->now.nlink ? -EMLINK : -ENOENT;
    if (seen->now.tree != place.directory->now.tree)
        return -EXDEV;
    seen->now.nlink++;
    set_name(transaction, &place, seen);
    describe(transaction, seen, out);
    return 0;
}

/* May the name be taken from this inode, for a directory's sake or a file's? */
static int check_removal(struct transaction *transaction, struct seen *inode, bool for_directory)
{
    if ((inode->names != NULL) != for_directory)
        return for_directory ? -ENOTDIR : -EISDIR;
    return for_directory ? check_empty(transaction, inode) : 0;
}

/* Is it a file's only name, and in a hidden directory on the server? Then it is changed there at
 * once, which leaves nothing for the commit to remember. */
static bool is_stored(const struct place *place)
{
    return place->directory->hidden && place->inode && !place->inode->names &&
           place->inode->now.nlink == 1 && place->name->old.ino == place->inode->ino;
}

static int remove_if_stored(struct transaction *transaction, struct place *place)
{
    if (!is_stored(place))
        return 0;
    int error = client_unlink(transaction->live, place->directory->ino, place->name->text);
    if (!error)
        place->name->old = entry_of(0, 0);
    return end_hidden_change(transaction, error);
}

static int move_if_stored(struct transaction *transaction, struct place *from, struct place *to)
{
    if (!is_stored(from) || !to->directory->hidden || (to->name->old.ino && !is_stored(to)))
        return remove_if_stored(transaction, to);
    int error = client_rename(transaction->live, from->directory->ino, from->name->text,
                              to->directory->ino, to->name->text, 0);
    if (!error) {
        to->name->old = from->name->old;
        from->name->old = entry_of(0, 0);
    }
    return end_hidden_change(transaction, error);
}

static int remove_name(struct client *client, uint64_t directory, struct span name, bool is_rmdir)
{
    struct transaction *transaction = transaction_of(client);
    struct place place;
    int error = find(transaction, directory, name, &place);
    if (!error)
        error = place.inode ? check_removal(transaction, place.inode, is_rmdir) : -ENOENT;
    if (!error)
        error = remove_if_stored(transaction, &place);
    if (error)
        return error;
    set_name(transaction, &place, NULL);
    drop_link(transaction, place.inode);
    return 0;
}

int transaction_unlink(struct client *client, uint64_t directory, struct span name)
{
    return remove_name(client, directory, name, false);
}

int transaction_rmdir(struct client *client, uint64_t directory, struct span name)
{
    return remove_name(client, directory, name, true);
}

/* A path leads through all that is above a directory, so that has been seen. */
static bool is_within(struct transaction *transaction, const struct seen *directory,
                      const struct seen *top)
{
    for (size_t depth = 0; directory && directory->ino != ROOT_INO && depth < MOVE_DEPTH_MAX;
         depth++) {
        if (directory == top)
            return true;
        directory = g_hash_table_lookup(transaction->by_ino, &directory->now.parent);
    }
    return false;
}

static int check_rename(struct transaction *transaction, const struct place *from,
                        const struct place *to, unsigned flags)
{
    if (!from->inode || (flags == RENAME_EXCHANGE && !to->inode))
        return -ENOENT;
    if (flags == RENAME_NOREPLACE && to->inode)
        return -EEXIST;
    if (from->directory->now.tree != to->directory->now.tree)
        return -EXDEV;
    if (is_within(transaction, to->directory, from->inode))
        return -EINVAL;
    if (to->inode && is_within(transaction, from->directory, to->inode))
        return flags == RENAME_EXCHANGE ? -EINVAL : -ENOTEMPTY;
    if (!to->inode || to->inode == from->inode || flags == RENAME_EXCHANGE)
        return 0;
    return check_removal(transaction, to->inode, from->inode->names != NULL);
}

int transaction_rename(struct client *client, uint64_t from_directory, struct span from_name,
                       uint64_t to_directory, struct span to_name, unsigned flags)
{
    struct transaction *transaction = transaction_of(client);
    struct place from, to;
    int error = find(transaction, from_directory, from_name, &from);
    if (!error)
        error = find(transaction, to_directory, to_name, &to);
    if (!error)
        error = check_rename(transaction, &from, &to, flags);
    if (error || from.inode == to.inode)
        return error;
    if (flags != RENAME_EXCHANGE && (error = move_if_stored(transaction, &from, &to)))
        return error;
    set_name(transaction, &from, flags == RENAME_EXCHANGE ? to.inode : NULL);
    set_name(transaction, &to, from.inode);
    if (to.inode && flags != RENAME_EXCHANGE)
        drop_link(transaction, to.inode);
    return 0;
}
