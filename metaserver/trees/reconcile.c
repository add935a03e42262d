/*
 * A reconciler's walk. In each directory it first removes what the snapshot does not have as it is,
 * then makes what is missing, and last sets the directory's own attributes.
 */
#include "metaserver/trees/reconcile.h"

#include <unistd.h>

#include "format/namespace.h"

#define PAGE_ENTRIES 256
#define FOLDERS_AT_ONCE 8
#define ENTRIES_AT_ONCE 8

/* A directory, by its number on each side. A dry run has no live one for what it would make. */
struct folder {
    uint64_t ino[2];
    struct tree_list trees; /* of the live one, or of that above it */
    bool barred;            /* the caller cannot get here */
};

/* A directory that is to go once it is empty. */
struct doomed {
    uint64_t parent, ino;
    GBytes *name;
    bool barred;
};

struct visit {
    struct reconciler *reconciler;
    struct folder folder;
    Pb__Inode *inode[2];
    bool writable;
    bool same_names; /* on both sides, so that they need no pass of their own for removing */
    GArray *doomed;  /* if the directory is within one that goes; else NULL */
};

/* One name, with what it leads to on each side, or NULL. */
struct pair {
    struct visit *visit;
    ProtobufCBinaryData name;
    const Pb__Dirent *known[2]; /* NULL if it is yet to be looked up */
    Pb__Inode *inode[2];
    int (*work)(struct pair *pair);
};

bool reconcile_error_passes(int error)
{
    static const int errors[] = {ETIMEDOUT,      ECANCELED, EINTR,  EAGAIN, EBUSY,  ERR_NOT_PRIMARY,
                                 ERR_SUPERSEDED, ENOENT,    ESTALE, EEXIST, ENOSPC, EDQUOT};
    for (size_t i = 0; i < G_N_ELEMENTS(errors); i++)
        if (error == -errors[i])
            return true;
    return false;
}

/* What damage prevents is left out of a real run, or the tree would stay closed for ever. */
static void note(struct reconciler *reconciler, int error, const ProtobufCBinaryData *name)
{
    if (!error || reconciler->error)
        return;
    if (!reconciler->dry_run && !reconcile_error_passes(error)) {
        reconciler->revert->failed++;
        return;
    }
    reconciler->error = error;
    reconciler->obstacle = name ? g_bytes_new(name->data, name->len) : NULL;
}

/* ---- Pairing the names of a directory ---- */

static int look_up(struct pair *pair, enum side side)
{
    struct visit *visit = pair->visit;
    autofree_message(Pb__LookupReply) reply = NULL;
    const Pb__Dirent *entry = pair->known[side];
    if (!entry) {
        Pb__LookupRequest request = PB__LOOKUP_REQUEST__INIT;
        request.directory = visit->folder.ino[side];
        request.name = pair->name;
        int error = reconcile_ask(visit->reconciler, side, &method_lookup, request.directory,
                                  &request, &reply);
        if (error || !reply->entry)
            return error ? error : -EPROTO;
        entry = reply->entry;
    }
    if (!entry->attr || !entry->attr->inode)
        return entry->ino ? reconcile_get(visit->reconciler, side, entry->ino, &pair->inode[side])
                          : 0;
    pair->inode[side] = message_copy(entry->attr->inode);
    return 0;
}

static void work_on_pair(struct pair *pair)
{
    int error = look_up(pair, SIDE_LIVE) ?: look_up(pair, SIDE_SNAPSHOT);
    note(pair->visit->reconciler, error ? error : pair->work(pair),
         pair->visit->folder.barred ? NULL : &pair->name);
    message_free(pair->inode[SIDE_LIVE]);
    message_free(pair->inode[SIDE_SNAPSHOT]);
}

struct page {
    struct visit *visit;
    enum side side;
    int (*work)(struct pair *pair);
    Pb__Listing *own;
    Pb__Listing *other; /* some of the other side's entries, to save lookups; or NULL */
    bool other_is_whole;
    size_t next;
};

static const Pb__Dirent *find_other(const struct page *page, size_t index)
{
    static const Pb__Dirent absent = PB__DIRENT__INIT;
    struct span name = span_of_field(page->own->entries[index]->name);
    for (size_t i = 0; page->other && i < page->other->n_entries; i++) {
        const Pb__Dirent *entry = page->other->entries[(index + i) % page->other->n_entries];
        if (span_equal(span_of_field(entry->name), name))
            return entry;
    }
    return page->other_is_whole ? &absent : NULL;
}

static void work_on_page(void *argument)
{
    struct page *page = argument;
    while (page->next < page->own->n_entries && !page->visit->reconciler->error) {
        size_t index = page->next++;
        struct pair pair = {page->visit, page->own->entries[index]->name, .work = page->work};
        pair.known[page->side] = page->own->entries[index];
        pair.known[!page->side] = find_other(page, index);
        work_on_pair(&pair);
    }
}

static int list(struct visit *visit, enum side side, uint64_t after_cookie, Pb__Listing **out)
{
    Pb__ListRequest request = PB__LIST_REQUEST__INIT;
    request.directory = visit->folder.ino[side];
    request.after_cookie = after_cookie;
    request.limit = PAGE_ENTRIES;
    request.with_attrs = true;
    return reconcile_ask(visit->reconciler, side, &method_list, request.directory, &request, out);
}

/* Does the work for each name of one side. Two directories share an order only if they are one. */
static int each_pair(struct visit *visit, enum side side, int (*work)(struct pair *pair))
{
    const uint64_t *ino = visit->folder.ino;
    int error = 0;
    bool more = visit->inode[side]->entry_count > 0;
    for (uint64_t after = 0; more && !error && !visit->reconciler->error;) {
        struct page page = {visit, side, work};
        uint64_t other_after = ino[0] == ino[1] ? after : 0;
        error = list(visit, side, after, &page.own);
        if (!error && ino[!side])
            error = list(visit, !side, other_after, &page.other);
        page.other_is_whole = !page.other || (!other_after && page.other->at_end);
        struct fiber_group group = {0};
        for (size_t i = 0; !error && i < MIN(page.own->n_entries, ENTRIES_AT_ONCE); i++)
            fiber_group_spawn(visit->reconciler->engine->env, &group, work_on_page, &page);
        fiber_group_join(visit->reconciler->engine->env, &group);
        if ((more = !error && !page.own->at_end && page.own->n_entries))
            after = name_cookie(ino[side],
                                span_of_field(page.own->entries[page.own->n_entries - 1]->name));
        message_free(page.own);
        message_free(page.other);
    }
    return error;
}

static int check_access(struct visit *visit, enum side side, int mask, bool *granted)
{
    int error = reconcile_access(visit->reconciler, side, visit->inode[side], mask);
    *granted = !error;
    return error == -EACCES ? 0 : error;
}

static int begin_visit(struct visit *visit)
{
    struct folder *folder = &visit->folder;
    int error = 0;
    for (enum side side = SIDE_LIVE; side <= SIDE_SNAPSHOT && !error; side++) {
        bool granted = true;
        if (folder->ino[side] && !(error = reconcile_get(visit->reconciler, side, folder->ino[side],
                                                         &visit->inode[side])))
            error = check_access(visit, side, R_OK | X_OK, &granted);
        folder->barred |= !granted;
    }
    const Pb__Inode *live = visit->inode[SIDE_LIVE];
    visit->writable = true;
    if (!error && live) {
        folder->trees.count = MIN(live->n_trees, TREE_DEPTH_MAX);
        for (size_t i = 0; i < folder->trees.count; i++)
            folder->trees.at[i] = live->trees[i];
        error = check_access(visit, SIDE_LIVE, W_OK | X_OK, &visit->writable);
    }
    visit->writable &= !folder->barred;
    return error;
}

static void end_visit(struct visit *visit)
{
    message_free(visit->inode[SIDE_LIVE]);
    message_free(visit->inode[SIDE_SNAPSHOT]);
}

/* ---- Removing ---- */

/* Can the live inode stand for the snapshot's, once it has its attributes? */
static bool can_stay(const Pb__Inode *live, const Pb__Inode *old)
{
    if (!live || !old || S_ISDIR(live->mode) || S_ISDIR(old->mode))
        return live && old && S_ISDIR(live->mode) && S_ISDIR(old->mode);
    return live->ino == old->ino && live->data_version == old->data_version &&
           live->size == old->size;
}

static int remove_name(struct reconciler *reconciler, uint64_t directory, struct span name,
                       uint64_t ino, bool is_directory)
{
    Pb__RemoveRequest request = PB__REMOVE_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    request.is_rmdir = is_directory;
    request.only_ino = ino;
    return reconcile_change(reconciler, &method_remove, directory, &request);
}

static uint64_t *find_number(GHashTable *table, uint64_t key)
{
    uint64_t *row = g_hash_table_lookup(table, &key);
    if (!row) {
        row = g_new0(uint64_t, 2);
        row[0] = key;
        g_hash_table_add(table, row);
    }
    return &row[1];
}

static void count_removal(struct reconciler *reconciler, const Pb__Inode *live)
{
    if (live->tree == live->ino)
        g_array_append_val(reconciler->doomed_trees, live->ino);
    if (S_ISDIR(live->mode) || live->nlink == 1 ||
        ++*find_number(reconciler->unnamed, live->ino) == live->nlink)
        reconcile_count(reconciler, live, -1);
}

static void clear_doomed(void *doomed)
{
    g_bytes_unref(((struct doomed *)doomed)->name);
}

static int clear_pair(struct pair *pair);

/* Empties them, which lists those within, and then removes them all from the inside out. */
static int remove_directories(struct reconciler *reconciler, GArray *doomed)
{
    int error = 0;
    for (guint i = 0; i < doomed->len && !error && !reconciler->error; i++) {
        struct doomed next = g_array_index(doomed, struct doomed, i);
        struct visit visit = {reconciler, {{next.ino}, .barred = next.barred}, .doomed = doomed};
        error = begin_visit(&visit);
        if (!error)
            error = each_pair(&visit, SIDE_LIVE, clear_pair);
        end_visit(&visit);
    }
    for (guint i = doomed->len; i > 0 && !error && !reconciler->error; i--) {
        struct doomed last = g_array_index(doomed, struct doomed, i - 1);
        error = remove_name(reconciler, last.parent, span_of_bytes(last.name), last.ino, true);
    }
    return error;
}

static int clear_pair(struct pair *pair)
{
    struct visit *visit = pair->visit;
    struct reconciler *reconciler = visit->reconciler;
    const Pb__Inode *live = pair->inode[SIDE_LIVE], *directory = visit->inode[SIDE_LIVE];
    if (can_stay(live, pair->inode[SIDE_SNAPSHOT]))
        return 0;
    if (reconciler->dry_run) {
        if (!visit->writable || !rights_pass_sticky(&reconciler->who, directory, live))
            return -EACCES;
        count_removal(reconciler, live);
    }
    reconciler->revert->removed += !pair->inode[SIDE_SNAPSHOT];
    if (!S_ISDIR(live->mode))
        return remove_name(reconciler, directory->ino, span_of_field(pair->name), live->ino, false);

    struct doomed doomed = {directory->ino, live->ino, g_bytes_new(pair->name.data, pair->name.len),
                            visit->folder.barred};
    if (visit->doomed) {
        g_array_append_val(visit->doomed, doomed);
        return 0;
    }
    g_autoptr(GArray) all = g_array_new(FALSE, FALSE, sizeof doomed);
    g_array_set_clear_func(all, clear_doomed);
    return remove_directories(reconciler, g_array_append_val(all, doomed));
}

/* ---- Making ---- */

static int make(struct pair *pair, uint64_t *ino)
{
    struct visit *visit = pair->visit;
    const Pb__Inode *old = pair->inode[SIDE_SNAPSHOT];
    uint64_t directory = visit->folder.ino[SIDE_LIVE];
    int error =
        reconcile_make(visit->reconciler, directory, &visit->folder.trees, pair->name, old, ino);
    if (error && *ino && !reconcile_error_passes(error)) /* a part is worse than none */
        remove_name(visit->reconciler, directory, span_of_field(pair->name), *ino,
                    S_ISDIR(old->mode));
    visit->reconciler->revert->bytes += error ? 0 : old->stored_bytes;
    return error;
}

/* The first choice is the file itself, since another of its names may be left in place. */
static int find_twin(struct reconciler *reconciler, const Pb__Inode *old, uint64_t *twin)
{
    autofree_message(Pb__Inode) live = NULL;
    int error = reconcile_get(reconciler, SIDE_LIVE, old->ino, &live);
    if (error || !live->nlink || !can_stay(live, old))
        return error == -ESTALE ? 0 : error;
    *twin = live->ino;
    error = reconcile_access(reconciler, SIDE_LIVE, live, R_OK);
    return error ? error : reconcile_conform(reconciler, live, old, true);
}

/* Where a tree has come between two names since, each gets a file of its own. */
static int link_or_make(struct pair *pair)
{
    struct reconciler *reconciler = pair->visit->reconciler;
    const Pb__Inode *old = pair->inode[SIDE_SNAPSHOT];
    uint64_t *twin = find_number(reconciler->twins, old->ino);
    int error = *twin ? 0 : find_twin(reconciler, old, twin);
    if (!error && *twin) {
        Pb__LinkRequest request = PB__LINK_REQUEST__INIT;
        request.directory = pair->visit->folder.ino[SIDE_LIVE];
        request.name = pair->name;
        request.ino = *twin;
        error = reconcile_change(reconciler, &method_link, request.directory, &request);
        if (error != -EXDEV && error != -ENOENT && error != -ESTALE && error != -EMLINK)
            return error;
    } else if (error) {
        return error;
    }
    error = make(pair, twin);
    *twin = reconciler->dry_run ? old->ino : *twin;
    return error;
}

static int make_file(struct pair *pair)
{
    struct reconciler *reconciler = pair->visit->reconciler;
    if (pair->inode[SIDE_SNAPSHOT]->nlink == 1)
        return make(pair, &(uint64_t){0});
    int error = turn_take(reconciler->engine->env, &reconciler->linking);
    if (error)
        return error;
    error = link_or_make(pair);
    turn_end(&reconciler->linking);
    return error;
}

static int fill_pair(struct pair *pair)
{
    struct visit *visit = pair->visit;
    struct reconciler *reconciler = visit->reconciler;
    const Pb__Inode *live = pair->inode[SIDE_LIVE], *old = pair->inode[SIDE_SNAPSHOT];
    bool stays = can_stay(live, old);
    int error = stays || visit->writable ? 0 : -EACCES;
    if (error || (live && visit->same_names && (error = clear_pair(pair))))
        return error;
    if (!stays && live && !visit->same_names && !reconciler->dry_run)
        return -EIO; /* it could not be removed */
    if (!S_ISDIR(old->mode)) {
        ++*(stays ? &reconciler->revert->unchanged : &reconciler->revert->copied);
        return stays ? reconcile_conform(reconciler, live, old, !visit->folder.barred)
                     : make_file(pair);
    }
    struct folder inner = {
        {stays ? live->ino : 0, old->ino}, visit->folder.trees, visit->folder.barred};
    error = stays ? 0 : make(pair, &inner.ino[SIDE_LIVE]);
    if (!error)
        g_array_append_val(reconciler->folders, inner);
    return error;
}

/* ---- Directories ---- */

static int make_tree(struct visit *visit)
{
    const Pb__Inode *live = visit->inode[SIDE_LIVE], *old = visit->inode[SIDE_SNAPSHOT];
    if (old->tree != old->ino || live->tree == live->ino ||
        rights_check(&visit->reconciler->who, live, NEED_OWNER) != 0)
        return 0;
    Pb__InodeId request = PB__INODE_ID__INIT;
    request.ino = live->ino;
    return reconcile_change(visit->reconciler, &method_create_tree, live->ino, &request);
}

static int reconcile_directory(struct visit *visit)
{
    struct reconciler *reconciler = visit->reconciler;
    bool reachable = !visit->folder.barred;
    int error = begin_visit(visit);
    const Pb__Inode *live = visit->inode[SIDE_LIVE], *old = visit->inode[SIDE_SNAPSHOT];
    if (error || !live)
        return error ? error : each_pair(visit, SIDE_SNAPSHOT, fill_pair);
    visit->same_names = live->ino == old->ino && live->version == old->version;
    error = make_tree(visit);
    if (!error && !visit->same_names)
        error = each_pair(visit, SIDE_LIVE, clear_pair);
    if (!error)
        error = each_pair(visit, SIDE_SNAPSHOT, fill_pair);
    autofree_message(Pb__Inode) now = NULL;
    if (error || reconciler->error ||
        (error = reconcile_get(reconciler, SIDE_LIVE, live->ino, &now)))
        return error;
    return reconcile_conform(reconciler, now, old, reachable);
}

static void visit_folder(void *argument)
{
    struct visit *visit = argument;
    note(visit->reconciler, reconcile_directory(visit), NULL);
    end_visit(visit);
}

int reconcile_run(struct reconciler *reconciler)
{
    GArray *folders = reconciler->folders;
    struct folder top = {{reconciler->revert->tree, reconciler->revert->tree}};
    g_array_append_val(folders, top);
    while (folders->len && !reconciler->error) {
        struct visit visits[FOLDERS_AT_ONCE];
        guint count = MIN(folders->len, FOLDERS_AT_ONCE), rest = folders->len - count;
        for (guint i = 0; i < count; i++)
            visits[i] = (struct visit){reconciler, g_array_index(folders, struct folder, rest + i)};
        g_array_set_size(folders, rest);
        struct fiber_group group = {0};
        for (guint i = 0; i < count; i++)
            fiber_group_spawn(reconciler->engine->env, &group, visit_folder, &visits[i]);
        fiber_group_join(reconciler->engine->env, &group);
    }
    return reconciler->error;
}

void reconcile_init(struct reconciler *reconciler, struct engine *engine, Pb__Revert *revert,
                    uint64_t pass, bool dry_run)
{
    const Pb__Expirer *caller = revert->caller;
    *reconciler = (struct reconciler){
        .engine = engine,
        .revert = revert,
        .pass = pass,
        .term = term_of(engine, CATALOG_PARTITION)->number,
        .dry_run = dry_run,
        .who = {caller->uid, caller->gid, caller->groups, caller->n_groups, caller->powers},
        .growth = accounts_create(),
        .doomed_trees = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .folders = g_array_new(FALSE, FALSE, sizeof(struct folder)),
        .twins = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL),
        .unnamed = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL),
    };
    revert->copied = revert->unchanged = revert->removed = revert->failed = revert->bytes = 0;
}

void reconcile_clear(struct reconciler *reconciler)
{
    g_tree_unref(reconciler->growth);
    g_array_unref(reconciler->doomed_trees);
    g_clear_pointer(&reconciler->obstacle, g_bytes_unref);
    g_array_unref(reconciler->folders);
    g_hash_table_unref(reconciler->twins);
    g_hash_table_unref(reconciler->unnamed);
}
