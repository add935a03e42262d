#include "client/session/exchange.h"

#include "client/session/handles.h"

#define DOUBT_POLL_NS MILLISECONDS(200)

/* The place of a key among those that this exchange set aside, or -1. */
static int touched_index(const struct exchange *exchange, uint64_t key)
{
    for (size_t i = 0; i < exchange->touched_count; i++)
        if (exchange->touched[i] == key)
            return (int)i;
    return -1;
}

void exchange_touch(struct exchange *exchange, struct subject subject)
{
    g_assert(!exchange->sent && exchange->touched_count < TOUCHED_MAX);
    if (touched_index(exchange, subject.key) < 0)
        exchange->touched[exchange->touched_count++] = subject.key;
}

int exchange_send(struct exchange *exchange, const struct rpc_method *method, uint64_t ino,
                  const void *body)
{
    struct client *client = exchange->client;
    for (size_t i = 0; i < exchange->touched_count; i++)
        cache_set_aside(client->cache, exchange->touched[i]);
    exchange->sent = true;
    exchange->partition = id_partition(ino);
    exchange->began = cache_moment(client->cache);
    exchange->began_ns = env_now(client->env);

    struct routed_request request = {
        .method = method,
        .partition = exchange->partition,
        .body = body,
        .data = exchange->data,
        .timeout_ns = exchange->timeout_ns ? exchange->timeout_ns : client->config->call_timeout_ns,
        .uid = exchange->user ? exchange->user->uid : 0,
        .gid = exchange->user ? exchange->user->gid : 0,
        .snapshot = client->generation,
        .wants_leases = true,
        .own_leases = exchange->touched,
        .own_lease_count = exchange->touched_count,
    };
    int result = router_call(client->router, &request, &exchange->reply);
    exchange->result = result;
    return durable_after_call(client, method, ino, result);
}

/* ---- Ending ---- */

struct doubt {
    struct client *client;
    size_t count;
    uint64_t keys[TOUCHED_MAX];
};

/* A change that was given up may yet happen, with no recall. Its keys stay aside until it cannot.
 */
static void outwait_doubt(void *argument)
{
    g_autofree struct doubt *doubt = argument;
    struct client *client = doubt->client;
    cache_drop_above(client->cache, doubt->keys, doubt->count);
    for (size_t i = 0; i < doubt->count; i++) {
        while (router_lease_in_doubt(client->router, doubt->keys[i]) &&
               fiber_sleep(client->env, DOUBT_POLL_NS) == 0)
            ;
        cache_void(client->cache, doubt->keys[i]);
        cache_take_back(client->cache, doubt->keys[i]);
    }
}

static void give_up(struct exchange *exchange)
{
    struct client *client = exchange->client;
    struct doubt *doubt = g_new(struct doubt, 1);
    *doubt = (struct doubt){client, exchange->touched_count};
    memcpy(doubt->keys, exchange->touched, sizeof doubt->keys);
    for (size_t i = 0; i < doubt->count; i++)
        cache_void(client->cache, doubt->keys[i]);
    fiber_spawn(client->env, outwait_doubt, doubt);
}

void exchange_end(struct exchange *exchange)
{
    struct cache *cache = exchange->client->cache;
    if (!exchange->sent)
        return;
    exchange->sent = false;

    if (exchange->touched_count && !exchange->reply.answered) {
        give_up(exchange);
    } else {
        bool may_have_changed = exchange->result == 0 || exchange->result == -EBADMSG;
        for (size_t i = 0; i < exchange->touched_count; i++) {
            if (may_have_changed && !exchange->patched[i])
                cache_void(cache, exchange->touched[i]);
            cache_take_back(cache, exchange->touched[i]);
        }
    }
    rpc_reply_clear(&exchange->reply);
    cache_trim(cache);
}

/* ---- Learning ---- */

/* The lease that the reply grants on the subject, unless something has overtaken it. */
static struct lease granted_lease(const struct exchange *exchange, struct subject subject,
                                  bool leased)
{
    struct cache *cache = exchange->client->cache;
    bool stands = touched_index(exchange, subject.key) >= 0
                      ? !cache_recalled_since(cache, subject.key, exchange->began)
                      : cache_undisturbed_since(cache, subject.key, exchange->began);
    const Pb__Stamp *stamp = &exchange->reply.stamp;
    if (!leased || !stands || id_partition(subject.ino) != exchange->partition)
        return (struct lease){0};
    return (struct lease){stamp->lease_generation, stamp->epoch, exchange->partition};
}

/* The item that a part of the reply belongs in: under a new lease, or under the one that this
 * change set aside. The caller gives it *lease. */
static struct item *item_to_fill(struct exchange *exchange, struct subject subject, bool leased,
                                 struct lease *lease)
{
    struct cache *cache = exchange->client->cache;
    int index = touched_index(exchange, subject.key);
    if (index >= 0)
        exchange->patched[index] = true;
    *lease = granted_lease(exchange, subject, leased);
    if (lease->generation)
        return cache_claim(cache, subject);

    struct item *item = index >= 0 ? cache_find(cache, subject) : NULL;
    if (item)
        *lease = item->lease;
    return item;
}

static void replace_inode(const struct exchange *exchange, struct item *item, const Pb__Attr *attr,
                          const struct lease *lease)
{
    const Pb__Inode *old = item->inode, *new = attr->inode;
    /* Versions may repeat after a power cut, which begins an epoch. */
    bool comparable = old && item->lease.epoch == lease->epoch;
    bool by_us = touched_index(exchange, item->subject.key) >= 0 && !exchange->changes_xattrs;
    if (!comparable ||
        !(new->version == old->version || (by_us && new->version == old->version + 1)))
        g_clear_pointer(&item->xattrs, message_free);
    if (!comparable || new->data_version != old->data_version)
        g_clear_pointer(&item->content, g_bytes_unref);
    if (!comparable)
        item->pages_version = PAGES_UNKNOWN;

    if (attr->has_content && attr->content.len && !item->content)
        item->content = g_bytes_new(attr->content.data, attr->content.len);
    g_clear_pointer(&item->inode, g_rc_box_release);
    item->inode = inode_share(new);
    item->lease = *lease;
}

/* Replies to our own changes of one inode may come in any order. Returns whether this is the last
 * state so far. */
static bool note_own_change(struct exchange *exchange, struct subject subject,
                            const Pb__Inode *inode)
{
    struct client *client = exchange->client;
    struct aside *aside = cache_aside(client->cache, subject.key);
    if (inode->version < aside->newest_version)
        return false;
    aside->newest_version = inode->version;

    const struct item *before = cache_get_leased(client->cache, subject);
    if (before)
        handles_note_own_write(client->handles, inode->ino, before->inode->data_version,
                               inode->data_version);
    return true;
}

/* No change spares this lease, so while it holds, any later state has the same rights. */
static struct item *take_rights(struct exchange *exchange, const Pb__Attr *attr)
{
    struct cache *cache = exchange->client->cache;
    struct subject subject = subject_rights(attr->inode->ino);
    struct lease lease = granted_lease(exchange, subject, attr->rights_leased);
    struct item *item = cache_get_leased(cache, subject);
    if (!item && lease.generation) {
        cache_drop(cache, subject.key);
        if ((item = cache_claim(cache, subject)))
            item->lease = lease;
    }
    if (item && (!item->inode || item->inode->version < attr->inode->version)) {
        g_clear_pointer(&item->inode, g_rc_box_release);
        item->inode = inode_share(attr->inode);
        cache_weigh(cache, item);
    }
    if (item && attr->rights_leased)
        item->refused_ns = env_now(exchange->client->env);
    return lease.generation ? item : NULL;
}

struct item *exchange_take_attr(struct exchange *exchange, const Pb__Attr *attr)
{
    if (!attr || !attr->inode)
        return NULL;
    if (attr->layout.len)
        exchange->client->on_layout(exchange->client->files, attr);
    struct item *rights = S_ISDIR(attr->inode->mode) ? take_rights(exchange, attr) : NULL;
    struct subject subject = subject_inode(attr->inode->ino);
    struct lease lease;
    int index = touched_index(exchange, subject.key);
    if (index >= 0 && !note_own_change(exchange, subject, attr->inode)) {
        exchange->patched[index] = true;
        return NULL;
    }
    struct item *item = item_to_fill(exchange, subject, attr->leased, &lease);
    if (item) {
        replace_inode(exchange, item, attr, &lease);
        cache_weigh(exchange->client->cache, item);
    }
    return item ?: rights;
}

void exchange_take_xattrs(struct exchange *exchange, const Pb__Attr *attr, const Pb__Xattrs *xattrs)
{
    struct item *item = exchange_take_attr(exchange, attr);
    if (item && xattrs && !item->xattrs) {
        item->xattrs = message_copy(xattrs);
        cache_weigh(exchange->client->cache, item);
    }
}

static struct item *claim_promised(struct exchange *exchange, struct subject subject)
{
    struct client *client = exchange->client;
    struct lease lease =
        peers_promised_lease(client->peers, id_partition(subject.ino), exchange->began_ns);
    if (!lease.generation || cache_find(client->cache, subject) ||
        !cache_undisturbed_since(client->cache, subject.key, exchange->began))
        return NULL;
    struct item *item = cache_claim(client->cache, subject);
    if (item)
        item->lease = lease;
    return item;
}

static void take_new_directory(struct exchange *exchange, const Pb__Inode *inode)
{
    struct item *item = claim_promised(exchange, subject_inode(inode->ino));
    if (item) {
        item->inode = inode_share(inode);
        item->pages_version = PAGES_UNKNOWN;
        cache_weigh(exchange->client->cache, item);
    }
    if ((item = claim_promised(exchange, subject_listing(inode->ino)))) {
        item->dirents = dirents_create(inode->ino);
        item->dirents->known_through = COOKIE_END;
        cache_weigh(exchange->client->cache, item);
    }
}

void exchange_take_changed_attrs(struct exchange *exchange)
{
    const Pb__ChangeReply *reply = exchange->reply.body;
    const Pb__Attr *last = reply->n_attrs ? reply->attrs[reply->n_attrs - 1] : NULL;
    if (reply->promised && last && last->inode)
        take_new_directory(exchange, last->inode);
    for (size_t i = 0; i < reply->n_attrs; i++)
        exchange_take_attr(exchange, reply->attrs[i]);
}

static void patch_listing(struct exchange *exchange, uint64_t directory, struct span name,
                          const Pb__Dirent *dirent)
{
    struct subject subject = subject_listing(directory);
    struct lease lease;
    struct item *item = item_to_fill(exchange, subject, false, &lease);
    if (item) {
        dirents_set(item->dirents, name, dirent->ino, dirent->type);
        cache_weigh(exchange->client->cache, item);
    }
}

void exchange_take_name(struct exchange *exchange, uint64_t directory, struct span name,
                        const Pb__Dirent *dirent)
{
    struct cache *cache = exchange->client->cache;
    struct subject subject = subject_name(directory, name);
    if (!dirent)
        return;
    if (touched_index(exchange, subject.key) >= 0) {
        if (cache_aside(cache, subject.key)->overlapped) {
            cache_drop(cache, lease_key_listing(directory));
            return;
        }
        patch_listing(exchange, directory, name, dirent);
    }
    struct lease lease;
    struct item *item = item_to_fill(exchange, subject, dirent->leased, &lease);
    if (item) {
        item->lease = lease;
        item->target = dirent->ino;
        item->type = dirent->type;
        cache_weigh(cache, item);
    }
    exchange_take_attr(exchange, dirent->attr);
}

/* A page goes into the cache if it is the first, or goes on from what is there. */
static void extend_listing(struct exchange *exchange, uint64_t directory, uint64_t after_cookie,
                           const Pb__Listing *page)
{
    struct cache *cache = exchange->client->cache;
    struct subject subject = subject_listing(directory);
    struct lease lease = granted_lease(exchange, subject, page->leased);
    if (!lease.generation)
        return;

    struct item *item = cache_find(cache, subject);
    bool goes_on =
        item && (cache_get_leased(cache, subject) ||
                 (item->lease.generation == lease.generation && item->lease.epoch == lease.epoch));
    if (!goes_on) {
        cache_drop(cache, subject.key);
        item = after_cookie <= COOKIE_DOT_DOT ? cache_claim(cache, subject) : NULL;
        if (!item)
            return;
        item->dirents = dirents_create(directory);
        item->lease = lease;
    }
    struct dirents *dirents = item->dirents;
    uint64_t through = after_cookie;
    if (page->at_end)
        through = COOKIE_END;
    else if (page->n_entries)
        through = name_cookie(directory, span_of_field(page->entries[page->n_entries - 1]->name));
    if (after_cookie <= dirents->known_through && through > dirents->known_through) {
        dirents->known_through = through;
        for (size_t i = 0; i < page->n_entries; i++) {
            const Pb__Dirent *dirent = page->entries[i];
            dirents_set(dirents, span_of_field(dirent->name), dirent->ino, dirent->type);
        }
    }
    cache_weigh(cache, item);
}

void exchange_take_listing(struct exchange *exchange, uint64_t directory, uint64_t after_cookie,
                           const Pb__Listing *listing)
{
    if (!listing)
        return;
    extend_listing(exchange, directory, after_cookie, listing);
    exchange_take_attr(exchange, listing->directory);
    for (size_t i = 0; i < listing->n_entries; i++) {
        const Pb__Dirent *dirent = listing->entries[i];
        if (dirent->leased || dirent->attr)
            exchange_take_name(exchange, directory, span_of_field(dirent->name), dirent);
    }
}

int exchange_take_lookup(struct exchange *exchange, uint64_t directory, struct span name)
{
    const Pb__LookupReply *reply = exchange->reply.body;
    if (!reply->entry)
        return -EPROTO;
    exchange_take_attr(exchange, reply->directory);
    exchange_take_listing(exchange, directory, 0, reply->listing);
    exchange_take_name(exchange, directory, name, reply->entry);
    return 0;
}

/* ---- Views ---- */

void inode_view_clear(inode_view *view)
{
    if (view->inode)
        g_rc_box_release((void *)view->inode);
    g_clear_pointer(&view->content, g_bytes_unref);
    *view = (inode_view){0};
}

int exchange_view(const Pb__Attr *attr, uint64_t ino, inode_view *out)
{
    inode_view_clear(out);
    if (!attr || !attr->inode || attr->inode->ino != ino)
        return -EPROTO;
    out->inode = inode_share(attr->inode);
    if (attr->has_content || !attr->inode->inline_size)
        out->content = g_bytes_new(attr->content.data, attr->content.len);
    return 0;
}

int exchange_view_changed(const struct exchange *exchange, uint64_t ino, inode_view *out)
{
    const Pb__ChangeReply *reply = exchange->reply.body;
    for (size_t i = 0; i < reply->n_attrs; i++)
        if (exchange_view(reply->attrs[i], ino, out) == 0)
            return 0;
    return -EPROTO;
}

/* ---- For file data ---- */

static void take_attr_fields(struct exchange *exchange, const ProtobufCMessage *body)
{
    if (body->descriptor == &pb__attr__descriptor) {
        exchange_take_attr(exchange, (const Pb__Attr *)body);
        return;
    }
    if (body->descriptor == &pb__change_reply__descriptor) {
        exchange_take_changed_attrs(exchange);
        return;
    }
    for (unsigned i = 0; i < body->descriptor->n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &body->descriptor->fields[i];
        if (field->descriptor == &pb__attr__descriptor && !field->quantifier_offset)
            exchange_take_attr(exchange, G_STRUCT_MEMBER(const Pb__Attr *, body, field->offset));
    }
}

int session_call(struct client *client, const struct session_request *request, rpc_reply *reply)
{
    g_auto(scoped_exchange) exchange = {
        .client = client,
        .data = request->data,
        .timeout_ns = request->patient ? NEVER : 0,
    };
    if (request->changes_inode)
        exchange_touch(&exchange, subject_inode(request->ino));
    int error = exchange_send(&exchange, request->method, request->ino, request->body);
    if (!error && !client->generation)
        take_attr_fields(&exchange, exchange.reply.body);
    if (reply) {
        rpc_reply_clear(reply);
        *reply = exchange.reply;
        exchange.reply = (rpc_reply){.answered = reply->answered};
    }
    return error;
}
