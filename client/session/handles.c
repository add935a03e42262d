#include "client/session/handles.h"

#include "client/session/attributes.h"
#include "client/session/cache.h"
#include "client/session/lock_sets.h"
#include "client/session/prefetch.h"
#include "format/content.h"

#define POLLS_MAX 256

/* ---- Holds ---- */

struct hold *hold_find(const struct handles *handles, uint64_t ino)
{
    return g_hash_table_lookup(handles->by_ino, &ino);
}

struct hold *hold_take(struct handles *handles, uint64_t ino)
{
    struct hold *hold = hold_find(handles, ino);
    if (!hold) {
        const struct item *item = cache_get_leased(handles->client->cache, subject_inode(ino));
        hold = g_new(struct hold, 1);
        *hold = (struct hold){
            .ino = ino,
            .link.data = hold,
            .pages_version = item ? item->pages_version : PAGES_UNKNOWN,
        };
        g_hash_table_insert(handles->by_ino, &hold->ino, hold);
        g_queue_push_tail_link(&handles->holds, &hold->link);
    }
    hold->users++;
    return hold;
}

static void hold_free(struct hold *hold)
{
    g_clear_pointer(&hold->lost_serials, g_array_unref);
    g_free(hold);
}

void hold_release(struct handles *handles, struct hold *hold)
{
    g_assert(hold->users);
    if (--hold->users)
        return;
    struct item *item = cache_find(handles->client->cache, subject_inode(hold->ino));
    if (item)
        item->pages_version = hold->pages_version;
    g_queue_unlink(&handles->holds, &hold->link);
    g_hash_table_remove(handles->by_ino, &hold->ino);
    hold_free(hold);
}

GArray *handles_held_at(const struct handles *handles, uint64_t server)
{
    const struct map *map = router_map(handles->client->router);
    GArray *inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (GList *link = handles->holds.head; link; link = link->next) {
        const struct hold *hold = link->data;
        const Pb__Metaserver *primary = map_primary(map, id_partition(hold->ino));
        if (primary && primary->id == server)
            g_array_append_val(inos, hold->ino);
    }
    return inos;
}

/* ---- Pages ---- */

static bool differs_from_pages(const struct handles *handles, const struct hold *hold,
                               uint64_t data_version)
{
    /* Under a lease, any other version comes from a write of our own that is under way. */
    const struct item *item = cache_get_leased(handles->client->cache, subject_inode(hold->ino));
    return hold->pages_version != (item ? item->inode->data_version : data_version);
}

bool handles_pages_are_stale(const struct handles *handles, const Pb__Inode *inode)
{
    const struct hold *hold = hold_find(handles, inode->ino);
    return hold && hold->has_pages && differs_from_pages(handles, hold, inode->data_version);
}

static void drop_pages(struct handles *handles, uint64_t ino, uint64_t data_version)
{
    struct client *client = handles->client;
    struct hold *hold = hold_take(handles, ino);
    if (client->above.drop_inode)
        client->above.drop_inode(client->above.context, ino, true,
                                 env_after(client->env, client->config->lease_ns));
    hold->pages_version = data_version;
    hold_release(handles, hold);
}

void handles_freshen_pages(struct handles *handles, const Pb__Inode *inode)
{
    if (handles->client->above.drop_inode && handles_pages_are_stale(handles, inode))
        drop_pages(handles, inode->ino, inode->data_version);
}

/* Finds out the inode's state first. If that takes too long, the pages are dropped anyway. */
static void check_pages(struct handles *handles, struct hold *hold)
{
    struct client *client = handles->client;
    if (!client->above.drop_inode || !hold->has_pages)
        return;
    g_auto(inode_view) view = {0};
    const struct item *item = cache_get_leased(client->cache, subject_inode(hold->ino));
    if (item)
        view.inode = g_rc_box_acquire(item->inode);
    else if (attributes_fetch(client, hold->ino, true, client->config->lease_ns / 2, &view) != 0)
        inode_view_clear(&view);

    if (view.inode)
        handles_freshen_pages(handles, view.inode);
    else if (!env_stopping(client->env))
        drop_pages(handles, hold->ino, PAGES_UNKNOWN);
}

void handles_note_own_write(struct handles *handles, uint64_t ino, uint64_t from_version,
                            uint64_t to_version)
{
    struct hold *hold = hold_find(handles, ino);
    if (hold && hold->pages_version == from_version)
        hold->pages_version = to_version;
}

struct poll {
    struct handles *handles;
    struct hold *hold;
};

static void poll_pages(void *argument)
{
    g_autofree struct poll *poll = argument;
    check_pages(poll->handles, poll->hold);
    poll->hold->polling = false;
    poll->handles->polls--;
    hold_release(poll->handles, poll->hold);
}

static bool needs_poll(const struct handles *handles, const struct hold *hold)
{
    if (!hold->has_pages)
        return false;
    const struct item *item = cache_get_leased(handles->client->cache, subject_inode(hold->ino));
    return !item || item->inode->data_version != hold->pages_version;
}

struct checking {
    struct handles *handles;
    GQueue holds;
};

static void check_next_pages(void *argument)
{
    struct checking *checking = argument;
    for (struct hold *hold; (hold = g_queue_pop_head(&checking->holds));) {
        check_pages(checking->handles, hold);
        hold_release(checking->handles, hold);
    }
}

void handles_check_all_pages(struct handles *handles)
{
    struct client *client = handles->client;
    struct checking checking = {handles};
    for (GList *link = handles->holds.head; link && client->above.drop_inode; link = link->next)
        if (needs_poll(handles, link->data))
            g_queue_push_tail(&checking.holds,
                              hold_take(handles, ((struct hold *)link->data)->ino));
    session_run_fibers(client, MIN(checking.holds.length, POLLS_MAX), check_next_pages, &checking);
}

/* The kernel serves pages without asking, so an open file that is not leased has to be watched. */
static void watch_pages(void *argument)
{
    struct handles *handles = argument;
    struct client *client = handles->client;
    while (handles->holds.head && fiber_sleep(client->env, client->config->lease_ns / 4) == 0) {
        for (guint left = handles->holds.length; left && handles->polls < POLLS_MAX; left--) {
            struct hold *hold = handles->holds.head->data;
            g_queue_push_tail_link(&handles->holds, g_queue_pop_head_link(&handles->holds));
            if (hold->polling || !needs_poll(handles, hold))
                continue;
            struct poll poll = {handles, hold_take(handles, hold->ino)};
            hold->polling = true;
            handles->polls++;
            fiber_spawn(client->env, poll_pages, g_memdup2(&poll, sizeof poll));
        }
    }
    handles->watching_pages = false;
}

/* Returns whether the cache above may keep its pages. If not, it drops them by itself. */
static bool open_pages(struct handles *handles, struct hold *hold, const Pb__Inode *inode)
{
    struct client *client = handles->client;
    if (differs_from_pages(handles, hold, inode->data_version)) {
        hold->pages_version = inode->data_version;
        hold->reopen_cold_ns = env_after(client->env, client->config->lease_ns);
    }
    hold->has_pages = S_ISREG(inode->mode);
    if (client->above.drop_inode && !handles->watching_pages) {
        handles->watching_pages = true;
        fiber_spawn(client->env, watch_pages, handles);
    }
    return env_now(client->env) >= hold->reopen_cold_ns;
}

/* After a power cut, a data_version may come again with other bytes. */
static void follow_map(void *context, const struct map *old, struct map *new)
{
    struct handles *handles = context;
    for (GList *link = old ? handles->holds.head : NULL; link; link = link->next) {
        struct hold *hold = link->data;
        const Pb__Partition *before = map_partition(old, id_partition(hold->ino));
        const Pb__Partition *after = map_partition(new, id_partition(hold->ino));
        if (before && after && before->cut_epoch != after->cut_epoch)
            hold->pages_version = PAGES_UNKNOWN;
    }
}

/* ---- Handles ---- */

int handle_open(struct client *client, uint64_t ino, struct handle *handle, inode_view *out,
                bool *keep_pages)
{
    struct handles *handles = client->handles;
    g_auto(inode_view) unwanted = {0};
    inode_view *view = out ? out : &unwanted;

    /* The hold comes first, so that each report from now on has it. The last report may have let
     * the server free an orphan, so only the server can say whether one may be opened. */
    struct hold *hold = hold_take(handles, ino);
    uint64_t losses = handles->losses;
    const struct item *item = cache_find(client->cache, subject_inode(ino));
    int error = item && !item->inode->nlink ? attributes_fetch(client, ino, true, 0, view)
                                            : session_inode(client, ino, true, view);
    if (error) {
        hold_release(handles, hold);
        return error;
    }
    if (view->inode->inline_size || layout_is_short(view->inode))
        prefetch_note_small_open(client);
    *handle = (struct handle){client, ino, ++handles->last_serial, losses};
    if (keep_pages)
        *keep_pages = open_pages(handles, hold, view->inode);
    else if (!hold->has_pages && !client->above.drop_inode) /* or else its pages stay as they are */
        open_pages(handles, hold, view->inode);
    return 0;
}

void handle_open_in_snapshot(struct client *client, uint64_t ino, uint32_t generation,
                             struct handle *handle)
{
    struct handles *handles = client->handles;
    hold_take(handles, ino);
    *handle = (struct handle){client, ino, ++handles->last_serial, handles->losses, generation};
}

void handle_close(struct handle *handle)
{
    struct handles *handles = handle->client->handles;
    hold_release(handles, hold_find(handles, handle->ino));
}

void handle_abort(struct handle *handle)
{
    hold_find(handle->client->handles, handle->ino)->pages_version = PAGES_UNKNOWN;
    handle_close(handle);
}

int handle_check(const struct handle *handle)
{
    const struct handles *handles = handle->client->handles;
    const struct hold *hold = hold_find(handles, handle->ino);
    for (guint i = 0; hold && hold->lost_serials && i < hold->lost_serials->len; i++)
        if (g_array_index(hold->lost_serials, uint64_t, i) == handle->serial)
            return -EIO;
    return handle->serial <= handles->serial_at_eviction ? -EIO : 0;
}

int handle_check_change(const struct handle *handle)
{
    return handle->losses == handle->client->handles->losses ? handle_check(handle) : -EIO;
}

struct handles *handles_create(struct client *client)
{
    struct handles *handles = g_new0(struct handles, 1);
    handles->client = client;
    handles->by_ino = g_hash_table_new(hash_number, g_int64_equal);
    router_watch(client->router, follow_map, handles);
    life_start(handles);
    return handles;
}

void handles_destroy(struct handles *handles)
{
    locks_free(handles);
    for (GList *link; (link = g_queue_pop_head_link(&handles->holds));)
        hold_free(link->data);
    g_hash_table_destroy(handles->by_ino);
    g_free(handles);
}
