/* names.c: looking names up, and making, removing and moving them. */
#include <stdio.h>

#include "client/file/files.h"
#include "client/live/live.h"
#include "client/session/attributes.h"
#include "client/session/exchange.h"
#include "client/session/handles.h"
#include "client/session/prefetch.h"
#include "client/trees/trees.h"
#include "format/inode.h"

#define LOOKUP_TRIES 8
#define DROP_PAUSE_NS MILLISECONDS(50)
#define DROP_PATIENCE_NS SECONDS(10)

uint64_t live_name_valid_until(struct client *client, uint64_t directory, struct span name)
{
    struct item *item = cache_get(client->cache, subject_name(directory, name));
    return item && item->target ? cache_hand_up(client->cache, item) : 0;
}

static void entry_hand_up(struct client *client, uint64_t directory, struct span name,
                          const Pb__Inode *inode, struct client_entry *out)
{
    live_hand_up(client, inode, &out->attr);
    struct item *item = cache_get(client->cache, subject_name(directory, name));
    out->valid_until_ns =
        item && item->target == inode->ino ? cache_hand_up(client->cache, item) : 0;
}

/* Returns false unless the cache can answer. *ino is 0 for a name that is absent. */
static bool name_from_cache(struct client *client, uint64_t directory, struct span name,
                            uint64_t *ino)
{
    const struct item *item = cache_get(client->cache, subject_name(directory, name));
    *ino = item ? item->target : 0;
    if (item)
        return true;
    item = cache_get(client->cache, subject_listing(directory));
    return item && dirents_rule_out(item->dirents, name);
}

enum client_knowledge live_knowledge(struct client *client, uint64_t directory, struct span name)
{
    if (name_from_cache(client, directory, name, &(uint64_t){0}))
        return NAME_IS_CACHED;
    const struct item *item = cache_get_rights(client->cache, directory);
    return item && item->inode->nlink > 2 ? NAME_MAY_BRANCH : NAME_IS_UNCACHED;
}

/* Fills the view too, if the inode is in the directory's partition. */
static int fetch_name(struct client *client, uint64_t directory, struct span name, uint64_t *ino,
                      inode_view *view)
{
    Pb__LookupRequest request = PB__LOOKUP_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    request.with_content = true;
    request.listing_below = LISTING_BELOW;
    g_auto(scoped_exchange) exchange = {.client = client};
    int error = exchange_send(&exchange, &method_lookup, directory, &request)
                    ?: exchange_take_lookup(&exchange, directory, name);
    if (error)
        return error;
    const Pb__LookupReply *reply = exchange.reply.body;
    *ino = reply->entry->ino;
    return reply->entry->attr ? exchange_view(reply->entry->attr, *ino, view) : 0;
}

/* Gives -EAGAIN if the name led to an inode that has lost it since. */
static int try_lookup(struct client *client, uint64_t directory, struct span name, inode_view *view)
{
    uint64_t ino;
    inode_view_clear(view);
    if (!name_from_cache(client, directory, name, &ino)) {
        int error = fetch_name(client, directory, name, &ino, view);
        if (error)
            return error;
        prefetch_note_miss(client, directory);
    }
    if (!ino)
        return -ENOENT;
    if (view->inode || attributes_from_cache(client, ino, false, view))
        return 0;
    int error = attributes_fetch(client, ino, true, 0, view);
    return error == -ESTALE || (!error && !view->inode->nlink) ? -EAGAIN : error;
}

int live_lookup(struct client *client, uint64_t directory, struct span name,
                struct client_entry *out)
{
    g_auto(inode_view) view = {0};
    int error = -EAGAIN;
    for (int tries = 0; error == -EAGAIN && tries < LOOKUP_TRIES; tries++)
        error = try_lookup(client, directory, name, &view);
    if (error == -EAGAIN)
        error = view.inode ? 0 : -ESTALE;
    if (error)
        return error;
    handles_freshen_pages(client->handles, view.inode);
    entry_hand_up(client, directory, name, view.inode, out);
    return 0;
}

/* ---- Changes ---- */

/* Returns what the name led to when it was last seen, or NULL. */
static const struct item *touch_name(struct exchange *exchange, uint64_t directory,
                                     struct span name)
{
    struct subject subject = subject_name(directory, name);
    exchange_touch(exchange, subject);
    exchange_touch(exchange, subject_listing(directory));
    exchange_touch(exchange, subject_inode(directory));
    cache_note_own_change(exchange->client->cache, directory);
    const struct item *item = cache_find(exchange->client->cache, subject);
    return item && item->target ? item : NULL;
}

static const struct item *touch_name_and_inode(struct exchange *exchange, uint64_t directory,
                                               struct span name)
{
    const struct item *item = touch_name(exchange, directory, name);
    if (item)
        exchange_touch(exchange, subject_inode(item->target));
    return item;
}

static int change_name(struct exchange *exchange, const struct rpc_method *method,
                       uint64_t directory, struct span name, const void *request)
{
    int error = exchange_send(exchange, method, directory, request);
    if (error)
        return error;
    const Pb__ChangeReply *reply = exchange->reply.body;
    if (!reply->n_entries)
        return -EPROTO;
    exchange_take_name(exchange, directory, name, reply->entries[0]);
    exchange_take_changed_attrs(exchange);
    return 0;
}

static int add_name(struct exchange *exchange, const struct rpc_method *method, uint64_t directory,
                    struct span name, const void *request, struct client_entry *out)
{
    touch_name(exchange, directory, name);
    int error = change_name(exchange, method, directory, name, request);
    if (error)
        return error;
    const Pb__ChangeReply *reply = exchange->reply.body;
    g_auto(inode_view) view = {0};
    error = exchange_view_changed(exchange, reply->entries[0]->ino, &view);
    exchange_end(exchange);
    if (!error)
        error = files_name_taken(exchange->client->files, directory, name, view.inode, false);
    if (!error)
        entry_hand_up(exchange->client, directory, name, view.inode, out);
    return error;
}

int live_create(struct client *client, const struct client_user *user, uint64_t directory,
                struct span name, const struct new_inode *what, struct client_entry *out)
{
    if (S_ISREG(what->mode))
        files_expect_write(client->files);
    Pb__CreateRequest request = session_create_request(user, directory, name, what);
    g_auto(scoped_exchange) exchange = {.client = client, .user = user};
    return add_name(&exchange, &method_create, directory, name, &request, out);
}

int live_make(struct client *client, const struct client_user *user, uint64_t directory,
              struct span name, const struct new_inode *what, inode_view *out)
{
    Pb__CreateRequest request = session_create_request(user, directory, name, what);
    g_auto(scoped_exchange) exchange = {.client = client, .user = user};
    touch_name(&exchange, directory, name);
    int error = change_name(&exchange, &method_create, directory, name, &request);
    const Pb__ChangeReply *reply = exchange.reply.body;
    return error ? error : exchange_view_changed(&exchange, reply->entries[0]->ino, out);
}

int live_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
               struct span name, uint32_t mode, struct client_entry *out)
{
    struct new_inode what = {S_IFDIR | (mode & ~S_IFMT)};
    return live_create(client, user, directory, name, &what, out);
}

int live_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
              struct client_entry *out)
{
    Pb__LinkRequest request = PB__LINK_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    request.ino = ino;
    const struct item *known = cache_find(client->cache, subject_inode(ino));
    request.type = known ? known->inode->mode & S_IFMT : 0;
    g_auto(scoped_exchange) exchange = {.client = client};
    exchange_touch(&exchange, subject_inode(ino));
    return add_name(&exchange, &method_link, directory, name, &request, out);
}

/* A regular file that a change was about: `ino`, or if that is 0 any but `not_ino`. Or NULL. */
static const Pb__Inode *changed_file(const Pb__ChangeReply *reply, uint64_t ino, uint64_t not_ino)
{
    for (size_t i = 0; i < reply->n_attrs; i++) {
        const Pb__Inode *inode = reply->attrs[i]->inode;
        if (inode && S_ISREG(inode->mode) && (ino ? inode->ino == ino : inode->ino != not_ino))
            return inode;
    }
    return NULL;
}

static int remove_name(struct client *client, uint64_t directory, struct span name, bool is_rmdir)
{
    Pb__RemoveRequest request = PB__REMOVE_REQUEST__INIT;
    request.directory = directory;
    request.name = field_of_span(name);
    request.is_rmdir = is_rmdir;
    g_auto(scoped_exchange) exchange = {.client = client};
    const struct item *removed = touch_name_and_inode(&exchange, directory, name);
    if (removed && is_rmdir)
        exchange_touch(&exchange, subject_listing(removed->target));
    int error = change_name(&exchange, &method_remove, directory, name, &request);
    const Pb__Inode *file = error ? NULL : changed_file(exchange.reply.body, 0, 0);
    if (file)
        files_name_vacated(client->files, directory, name, file);
    return error;
}

int live_unlink(struct client *client, uint64_t directory, struct span name)
{
    return remove_name(client, directory, name, false);
}

static bool has_no_snapshots(struct client *client, uint64_t directory, struct span name)
{
    g_auto(inode_view) view = {0};
    autofree_message(Pb__SnapshotList) list = NULL;
    return try_lookup(client, directory, name, &view) == 0 &&
           snapshots_list(client, view.inode->ino, &list) == 0 && !list->n_snapshots;
}

/* A tree's partition hears of a snapshot's deletion a moment after the command has returned. */
int live_rmdir(struct client *client, uint64_t directory, struct span name)
{
    uint64_t deadline_ns = env_after(client->env, DROP_PATIENCE_NS);
    for (;;) {
        int error = remove_name(client, directory, name, true);
        if (error != -EBUSY || env_now(client->env) >= deadline_ns ||
            !has_no_snapshots(client, directory, name))
            return error;
        if ((error = fiber_sleep(client->env, DROP_PAUSE_NS)))
            return error;
    }
}

static int note_rename(struct client *client, const Pb__RenameRequest *request,
                       const Pb__ChangeReply *reply)
{
    const Pb__Inode *moved = changed_file(reply, reply->entries[1]->ino, 0);
    if (!moved)
        return 0;
    if (!request->exchange)
        files_name_vacated(client->files, request->from_directory,
                           span_of_field(request->from_name), moved);
    return files_name_taken(client->files, request->to_directory, span_of_field(request->to_name),
                            moved, changed_file(reply, 0, moved->ino) != NULL);
}

/* What a file that may replace another must still hold: what this client wrote, or else what it
 * sees there now. Sends nothing if the source is cached, or the new name is known to be free. */
static int describe_source(struct client *client, const Pb__RenameRequest *request,
                           Pb__Written *out)
{
    struct span from = span_of_field(request->from_name), to = span_of_field(request->to_name);
    uint64_t ino, losses = client_losses(client);
    if (request->no_replace || (name_from_cache(client, request->to_directory, to, &ino) && !ino))
        return 0;
    g_auto(inode_view) view = {0};
    int error = name_from_cache(client, request->from_directory, from, &ino)
                    ? 0
                    : fetch_name(client, request->from_directory, from, &ino, &view);
    if (!error && ino && !files_written(client->files, ino, out)) {
        error = view.inode ? 0 : session_inode(client, ino, false, &view);
        if (!error)
            *out = written_as(view.inode);
    }
    if (losses != client_losses(client))
        return -EIO;
    return error == -ENOENT || error == -ESTALE ? 0 : error;
}

static void guess_leaf(struct client *client, const struct item *source, Pb__RenameRequest *request)
{
    if (!source || !S_ISDIR(source->type))
        return;
    const struct item *moved = cache_find(client->cache, subject_inode(source->target));
    const struct item *to = cache_find(client->cache, subject_inode(request->to_directory));
    request->leaf = (!moved || inode_may_be_leaf(moved->inode)) &&
                    (to || request->to_directory == request->from_directory);
    request->to_path_hash = to ? to->inode->path_hash : 0;
}

int live_rename(struct client *client, uint64_t from_directory, struct span from_name,
                uint64_t to_directory, struct span to_name, unsigned flags)
{
    Pb__RenameRequest request = PB__RENAME_REQUEST__INIT;
    request.from_directory = from_directory;
    request.from_name = field_of_span(from_name);
    request.to_directory = to_directory;
    request.to_name = field_of_span(to_name);
    request.no_replace = flags == RENAME_NOREPLACE;
    request.exchange = flags == RENAME_EXCHANGE;

    Pb__Written written = PB__WRITTEN__INIT;
    int error = describe_source(client, &request, &written);
    if (error)
        return error;
    request.written = written.ino ? &written : NULL;

    g_auto(scoped_exchange) exchange = {.client = client};
    guess_leaf(client, touch_name_and_inode(&exchange, from_directory, from_name), &request);
    const struct item *replaced = touch_name_and_inode(&exchange, to_directory, to_name);
    Pb__Entry guess = PB__ENTRY__INIT;
    if (replaced) {
        guess.ino = replaced->target;
        guess.type = replaced->type;
        request.to_guess = &guess;
    }
    error = exchange_send(&exchange, &method_rename, from_directory, &request);
    if (error == -EIO && exchange.reply.answered)
        files_note_refusal(client->files, written.ino);
    if (error)
        return error;

    const Pb__ChangeReply *reply = exchange.reply.body;
    if (reply->n_entries == 2) {
        exchange_take_name(&exchange, from_directory, from_name, reply->entries[0]);
        exchange_take_name(&exchange, to_directory, to_name, reply->entries[1]);
    }
    exchange_take_changed_attrs(&exchange);
    autofree_message(Pb__ChangeReply) kept = g_steal_pointer(&exchange.reply.body);
    exchange_end(&exchange); /* before any wait for a disk */
    return reply->n_entries == 2 ? note_rename(client, &request, kept) : 0;
}
