/*
 * Commits a transaction: syncs its drafts, and sends its net effect with checks of all that it saw.
 * A check compares versions. If one fails, the transaction looks again at just what the program was
 * shown. Where that is the same, the program could not have noticed, and it is sent again.
 */

#include "client/file/files.h"
#include "client/live/live.h"
#include "client/view/transaction.h"

#define TRIES_MAX 64
#define SYNCS_AT_ONCE 64
#define RELOCK_WITHIN_NS SECONDS(2) /* the kernel ends the program's own locks with a delay */
#define RELOCK_PAUSE_NS MILLISECONDS(5)
#define PAUSE_NS MILLISECONDS(1) /* grows with each try */

/* The times and links of a directory change with entries that were never looked at. */
static bool needs_version(const struct seen *seen)
{
    if (seen->names)
        return seen->listed;
    return seen->stat_noticed || seen->size_noticed || seen->readings;
}

/* ---- The request ---- */

struct proposal {
    Pb__TransactRequest request;
    struct arena memory;
    uint64_t coordinator; /* an inode in the partition to send it to */
};

static void *keep(struct proposal *proposal, const void *value, size_t size)
{
    return memcpy(arena_alloc(&proposal->memory, size), value, size);
}

static void add_check(struct proposal *proposal, const struct seen *seen)
{
    const Pb__Inode *base = seen->base;
    Pb__CheckStep check = PB__CHECK_STEP__INIT;
    check.ino = seen->ino;
    check.mode = base->mode;
    check.uid = base->uid;
    check.gid = base->gid;
    check.xattr_version = base->xattr_version;
    if (needs_version(seen)) {
        check.version = base->version;
        check.ctime_sec = base->ctime_sec;
        check.ctime_nsec = base->ctime_nsec;
    }
    proposal->request.checks[proposal->request.n_checks++] = keep(proposal, &check, sizeof check);
}

/* That the servers have not begun to remove what is below it. */
static void add_check_of_hidden(struct proposal *proposal, const struct seen *top)
{
    Pb__CheckStep check = PB__CHECK_STEP__INIT;
    check.ino = top->ino;
    proposal->request.checks[proposal->request.n_checks++] = keep(proposal, &check, sizeof check);
}

/* Returns whether it adds any. */
static bool add_names(struct proposal *proposal, const struct seen *directory)
{
    size_t before = proposal->request.n_names;
    for (GTreeNode *at = g_tree_node_first(directory->names); at; at = g_tree_node_next(at)) {
        struct name *name = g_tree_node_value(at);
        bool changes = name->old.ino != name->now.ino;
        if (name->only_listed || (directory->is_new && !changes))
            continue;
        Pb__SetEntryStep step = PB__SET_ENTRY_STEP__INIT;
        step.directory = directory->ino;
        step.name = field_of_span(name->text);
        step.old_entry = &name->old;
        step.new_entry = &name->now;
        proposal->request.names[proposal->request.n_names++] = keep(proposal, &step, sizeof step);
        if (changes)
            proposal->coordinator = directory->ino;
    }
    return proposal->request.n_names > before;
}

static void add_edit(struct proposal *proposal, const struct seen *seen)
{
    Pb__EditStep edit = PB__EDIT_STEP__INIT;
    edit.ino = proposal->coordinator = seen->ino;
    edit.draft = seen->draft ? seen->draft->ino : 0;
    edit.cut = seen->cut;
    edit.cut_to = seen->cut_to;
    edit.append = seen->appended && !seen->size_noticed && !seen->stat_noticed;
    edit.least_size = edit.append ? 0 : seen->least_size;
    guint count = seen->written ? seen->written->len : 0;
    edit.bounds = arena_alloc(&proposal->memory, (2 * (size_t)count + 1) * sizeof(uint64_t));
    for (guint i = 0; i < count; i++) {
        struct extent range = extent_at(seen->written, i);
        if (edit.n_bounds && edit.bounds[edit.n_bounds - 1] == range.offset)
            edit.n_bounds--;
        else
            edit.bounds[edit.n_bounds++] = range.offset;
        edit.bounds[edit.n_bounds++] = extent_end(range);
    }
    proposal->request.edits[proposal->request.n_edits++] = keep(proposal, &edit, sizeof edit);
}

static void add_attributes(struct proposal *proposal, const struct seen *seen)
{
    Pb__TransactRequest *request = &proposal->request;
    for (guint i = 0; seen->xattr_changes && i < seen->xattr_changes->len; i++)
        request->xattrs[request->n_xattrs++] = seen->xattr_changes->pdata[i];
    const struct client_setattr *changes = &seen->changes;
    if (changes->set_mode || changes->set_uid || changes->set_gid || changes->set_atime ||
        changes->set_mtime) {
        struct setattr_request *step = arena_alloc(&proposal->memory, sizeof *step);
        attributes_request(seen->ino, changes, step);
        request->attrs[request->n_attrs++] = &step->body;
    }
}

static void propose(struct transaction *transaction, struct proposal *proposal)
{
    Pb__TransactRequest *request = &proposal->request;
    request->cuts = transaction->cuts;
    size_t room = (transaction->items + 1) * sizeof(uint64_t);
    request->checks = arena_alloc(&proposal->memory, room);
    request->names = arena_alloc(&proposal->memory, room);
    request->edits = arena_alloc(&proposal->memory, room);
    request->attrs = arena_alloc(&proposal->memory, room);
    request->xattrs = arena_alloc(&proposal->memory, room);
    request->drafts = arena_alloc(&proposal->memory, room);
    for (guint i = 0; i < transaction->seen->len; i++) {
        const struct seen *seen = transaction->seen->pdata[i];
        if (!seen->is_new)
            add_check(proposal, seen);
        else if (seen->is_draft && seen->hidden)
            add_check_of_hidden(proposal, seen);
        if (seen->is_draft && seen->now.nlink)
            request->drafts[request->n_drafts++] = seen->ino;
        bool has_names = seen->names && add_names(proposal, seen);
        if (seen_is_edited(seen))
            add_edit(proposal, seen);
        if (seen->now.nlink && (!seen->hidden || has_names))
            add_attributes(proposal, seen);
    }
}

GArray *transaction_changes(struct client *client)
{
    struct proposal proposal = {PB__TRANSACT_REQUEST__INIT};
    propose(transaction_of(client), &proposal);
    const Pb__TransactRequest *request = &proposal.request;
    GArray *inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (size_t i = 0; i < request->n_names; i++) {
        const Pb__SetEntryStep *step = request->names[i];
        const uint64_t touched[] = {step->directory, step->old_entry->ino, step->new_entry->ino};
        for (size_t j = 0; j < G_N_ELEMENTS(touched) && touched[1] != touched[2]; j++)
            if (touched[j])
                g_array_append_val(inos, touched[j]);
    }
    for (size_t i = 0; i < request->n_edits; i++)
        g_array_append_val(inos, request->edits[i]->ino);
    for (size_t i = 0; i < request->n_attrs; i++)
        g_array_append_val(inos, request->attrs[i]->ino);
    for (size_t i = 0; i < request->n_xattrs; i++)
        g_array_append_val(inos, request->xattrs[i]->ino);
    arena_clear(&proposal.memory);
    return inos;
}

static int send_proposal(struct transaction *transaction)
{
    struct proposal proposal = {PB__TRANSACT_REQUEST__INIT,
                                .coordinator = transaction->view.client.root};
    propose(transaction, &proposal);
    struct session_request call = {
        .method = &method_transact, .ino = proposal.coordinator, .body = &proposal.request};
    int error = pb__transact_request__get_packed_size(&proposal.request) > TRANSACTION_BYTES_MAX
                    ? -E2BIG
                    : session_call(transaction->live, &call, NULL);
    arena_clear(&proposal.memory);
    return error;
}

/* ---- Looking again ---- */

static bool shows_the_same(const struct seen *seen, const Pb__Inode *live)
{
    const Pb__Inode *base = seen->base;
    if (!seen_has_rights_of(seen, live))
        return false;
    if (seen->names)
        return true;
    if (seen->stat_noticed &&
        (live->nlink != base->nlink || live->mtime_sec != base->mtime_sec ||
         live->mtime_nsec != base->mtime_nsec || live->ctime_sec != base->ctime_sec ||
         live->ctime_nsec != base->ctime_nsec))
        return false;
    return !(seen->stat_noticed || seen->size_noticed) || live->size == base->size;
}

/* The version comes first, so that a change during the rest fails the next check. */
static int look_again_at(struct transaction *transaction, struct seen *seen)
{
    g_auto(inode_view) live = {0};
    int error = session_inode(transaction->live, seen->ino, false, &live);
    if (error || !shows_the_same(seen, live.inode))
        return error ? error : -EAGAIN;
    if (seen->names && !seen->listed)
        error = entries_check_names(transaction, seen);
    else if (seen->names)
        error = entries_check_listing(transaction, seen);
    else if (live.inode->version != seen->base->version)
        error = edits_check_readings(transaction, seen);
    g_rc_box_release(seen->base);
    seen->base = (Pb__Inode *)g_steal_pointer(&live.inode);
    return error;
}

static int look_again(struct transaction *transaction)
{
    int error = 0;
    for (guint i = 0; i < transaction->seen->len && !error; i++) {
        struct seen *seen = transaction->seen->pdata[i];
        if (!seen->is_new)
            error = look_again_at(transaction, seen);
    }
    return error == -ESTALE || error == -ENOENT ? -EAGAIN : error;
}

/* ---- Committing ---- */

static int sync_new_file(struct client *live, const struct seen *seen)
{
    struct client_file *file;
    int error = client_open(live, seen->ino, O_RDWR, &file, NULL);
    if (error)
        return error;
    error = client_fsync(file);
    client_close(file);
    return error;
}

/* A chunkserver's power cut takes bytes back without a word to a handle that is closed. */
static int check_draft(struct client *live, uint64_t ino, uint64_t size)
{
    g_auto(inode_view) draft = {0};
    int error = attributes_fetch(live, ino, false, 0, &draft);
    if (error)
        return error;
    return draft.inode->loss_count || (size && draft.inode->size != size) ? -EAGAIN : 0;
}

/* A draft's attributes go with the commit, and its prepare syncs them. */
static int sync_new(struct client *live, struct seen *seen)
{
    bool has_times = !seen->is_draft && (seen->changes.set_atime || seen->changes.set_mtime);
    bool has_bytes = S_ISREG(seen->now.mode) && seen->now.size;
    int error = has_times ? client_setattr(live, seen->ino, &seen->changes, NULL) : 0;
    if (!error && has_bytes)
        error = sync_new_file(live, seen) ?: check_draft(live, seen->ino, seen->now.size);
    else if (!error && !seen->is_draft)
        error = client_fsyncdir(live, seen->ino);
    if (!error && has_times)
        seen->changes = (struct client_setattr){0};
    seen->unsynced = error != 0;
    return error;
}

struct syncing {
    struct transaction *transaction;
    bool edits; /* of files that were there; or else the new files */
    guint next;
    int error;
};

static void sync_files(void *argument)
{
    struct syncing *syncing = argument;
    struct client *live = syncing->transaction->live;
    while (syncing->next < syncing->transaction->seen->len && !syncing->error) {
        struct seen *seen = syncing->transaction->seen->pdata[syncing->next++];
        int error = 0;
        if (syncing->edits && seen->draft)
            error = client_fsync(seen->draft) ?: check_draft(live, seen->draft->ino, 0);
        else if (!syncing->edits && seen->is_new && !seen->names && seen->unsynced &&
                 seen->now.nlink)
            error = sync_new(live, seen);
        syncing->error = syncing->error ? syncing->error : error;
    }
}

static int sync_all(struct transaction *transaction, bool edits)
{
    struct syncing syncing = {transaction, edits};
    session_run_fibers(transaction->live, MIN(transaction->seen->len, SYNCS_AT_ONCE), sync_files,
                       &syncing);
    return syncing.error;
}

int commit_make_new_durable(struct transaction *transaction)
{
    int error = send_all(transaction) ?: sync_all(transaction, false);
    if (!error || error == -EINTR)
        return error;
    return transaction_break(transaction, error == -EAGAIN ? -ESTALE : error);
}

/* With a lost lock, all that the client had buffered was dropped. */
static int failure_of(struct transaction *transaction)
{
    return client_losses(transaction->live) == transaction->losses ? transaction->failure : -EIO;
}

static int make_durable(struct transaction *transaction)
{
    int error = failure_of(transaction) ?: transaction->broken;
    for (GList *link = transaction->view.files.head; link && !error; link = link->next) {
        const struct view_file *file = link->data;
        error = file->live ? live_unreported_error(file->live) : 0;
    }
    if (!error)
        error = commit_make_new_durable(transaction) ?: sync_all(transaction, true);
    return error == -ESTALE ? -EAGAIN : error;
}

static int relock(struct client *live, struct seen *seen, struct client_lock lock,
                  uint64_t deadline_ns)
{
    int error = seen->relocked ? 0 : client_open(live, seen->ino, O_RDONLY, &seen->relocked, NULL);
    lock.owner = env_random(live->env);
    while (!error && (error = client_setlock(seen->relocked, &lock, false)) == -EAGAIN &&
           env_now(live->env) < deadline_ns)
        error = fiber_sleep(live->env, RELOCK_PAUSE_NS);
    return error == -ESTALE ? -EAGAIN : error;
}

/* The changes land only now, so this is when those who rely on its locks must be kept out. */
static int relock_all(struct transaction *transaction)
{
    struct client *live = transaction->live;
    uint64_t deadline_ns = env_after(live->env, RELOCK_WITHIN_NS);
    int error = 0;
    for (guint i = 0; i < transaction->seen->len && !error; i++) {
        struct seen *seen = transaction->seen->pdata[i];
        for (size_t kind = 0; kind < G_N_ELEMENTS(seen->locked) && !error; kind++)
            if (seen->locked[kind].type == F_WRLCK)
                error = relock(live, seen, seen->locked[kind], deadline_ns);
    }
    return error;
}

/* It may have read bytes that others on this client had only buffered. */
static void flush_what_was_read(struct transaction *transaction)
{
    for (guint i = 0; i < transaction->seen->len; i++) {
        const struct seen *seen = transaction->seen->pdata[i];
        if (seen->readings)
            files_flush_inode(transaction->live->files, seen->ino);
    }
}

/* A step that is refused may have met a change that another partition's check would have named. */
static bool may_be_a_conflict(int error)
{
    return error == -ERR_MISMATCH || error == -ENOENT || error == -ESTALE || error == -ENOTEMPTY ||
           error == -ERR_UNFINISHED;
}

static int commit(struct transaction *transaction)
{
    struct env *env = transaction->live->env;
    int error = transaction->seen->len ? make_durable(transaction) : 0;
    if (!error)
        error = relock_all(transaction);
    for (unsigned tries = 0; !error && transaction->seen->len; tries++) {
        flush_what_was_read(transaction);
        error = failure_of(transaction);
        if (!error)
            error = send_proposal(transaction);
        if (!may_be_a_conflict(error))
            break;
        error = tries < TRIES_MAX ? fiber_sleep(env, env_random(env) % (PAUSE_NS * (tries + 1)))
                                  : -EAGAIN;
        if (!error)
            error = look_again(transaction);
    }
    return error;
}

int transaction_commit(struct client *client)
{
    int error = transaction_take_turn(transaction_of(client));
    if (error)
        return error;
    error = commit(transaction_of(client));
    transaction_end(client);
    transaction_leave(client);
    return error;
}
