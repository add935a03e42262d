#include "client/session/attributes.h"

#include <errno.h>

#include "client/file/file.h"
#include "client/session/exchange.h"
#include "client/session/handles.h"
#include "client/session/prefetch.h"
#include "client/view/table.h"

#define BLOCK_BYTES 512           /* the unit of st_blocks */
#define IO_BYTES (128 * KIB)      /* st_blksize */
#define DIRECTORY_BYTES (4 * KIB) /* what a directory's size is given as */
#define SWEEP_POLL_NS MILLISECONDS(20)

bool attributes_from_cache(struct client *client, uint64_t ino, bool with_content, inode_view *out)
{
    const struct item *item = cache_get(client->cache, subject_inode(ino));
    if (!item || (with_content && item->inode->inline_size && !item->content))
        return false;
    inode_view_clear(out);
    out->inode = g_rc_box_acquire(item->inode);
    if (with_content)
        out->content = item->content ? g_bytes_ref(item->content) : g_bytes_new(NULL, 0);
    return true;
}

int attributes_fetch(struct client *client, uint64_t ino, bool with_content, uint64_t timeout_ns,
                     inode_view *out)
{
    Pb__GetAttrRequest request = PB__GET_ATTR_REQUEST__INIT;
    request.ino = ino;
    request.with_content = with_content;
    g_auto(scoped_exchange) exchange = {.client = client, .timeout_ns = timeout_ns};
    int error = exchange_send(&exchange, &method_getattr, ino, &request);
    if (error)
        return error;
    exchange_take_attr(&exchange, exchange.reply.body);
    error = exchange_view(exchange.reply.body, ino, out);
    return !error && with_content && !out->content ? -EPROTO : error;
}

int session_inode(struct client *client, uint64_t ino, bool with_content, inode_view *out)
{
    if (attributes_from_cache(client, ino, with_content, out))
        return 0;
    const struct item *without_content = cache_get(client->cache, subject_inode(ino));
    if (without_content && without_content->inode->parent)
        prefetch_note_miss(client, without_content->inode->parent);
    return attributes_fetch(client, ino, with_content, 0, out);
}

void session_set_content(struct client *client, uint64_t ino, uint64_t data_version,
                         GBytes *content)
{
    struct item *item = cache_get_leased(client->cache, subject_inode(ino));
    if (!item || item->content || item->inode->data_version != data_version ||
        !item->inode->inline_size || item->inode->inline_size != g_bytes_get_size(content))
        return;
    /* A copy, since the bytes may be part of a much larger block. */
    item->content = g_bytes_new(g_bytes_get_data(content, NULL), g_bytes_get_size(content));
    cache_weigh(client->cache, item);
    cache_trim(client->cache);
}

struct stat attributes_stat(const Pb__Inode *inode)
{
    uint64_t size = S_ISDIR(inode->mode) ? DIRECTORY_BYTES : inode->size;
    uint64_t stored_bytes =
        S_ISDIR(inode->mode) ? DIRECTORY_BYTES : inode->stored_bytes + inode->reserved_bytes;
    return (struct stat){
        .st_ino = inode->ino,
        .st_mode = inode->mode,
        .st_nlink = inode->nlink,
        .st_uid = inode->uid,
        .st_gid = inode->gid,
        .st_rdev = inode->rdev,
        .st_size = (off_t)(S_ISLNK(inode->mode) ? inode->target.len : size),
        .st_blksize = IO_BYTES,
        .st_blocks = (blkcnt_t)((stored_bytes + BLOCK_BYTES - 1) / BLOCK_BYTES),
        .st_atim = {inode->atime_sec, inode->atime_nsec},
        .st_mtim = {inode->mtime_sec, inode->mtime_nsec},
        .st_ctim = {inode->ctime_sec, inode->ctime_nsec},
    };
}

void attributes_hand_up(struct client *client, const Pb__Inode *inode, struct client_attr *out)
{
    struct item *item = cache_get(client->cache, subject_inode(inode->ino));
    if (item)
        inode = item->inode; /* which is no older */
    Pb__Inode adjusted = *inode;
    if (S_ISREG(inode->mode))
        files_adjust(client->files, &adjusted);
    *out = (struct client_attr){.stat = attributes_stat(&adjusted), .parent = inode->parent};
    if (item && !handles_pages_are_stale(client->handles, inode))
        out->valid_until_ns = cache_hand_up(client->cache, item);
}

int client_getattr(struct client *client, uint64_t ino, struct client_attr *out)
{
    if (client->view)
        return VIEW_CALL(client->view, getattr, ino, out);
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    if (error)
        return error;
    handles_freshen_pages(client->handles, view.inode);
    attributes_hand_up(client, view.inode, out);
    return 0;
}

int client_name_of(struct client *client, uint64_t directory, uint64_t *parent, char **name)
{
    g_auto(inode_view) view = {0};
    int error = session_inode(client, directory, false, &view);
    if (error)
        return error;
    if (!view.inode->nlink || !view.inode->name.len)
        return -ESTALE;
    *parent = view.inode->parent;
    *name = g_strndup((const char *)view.inode->name.data, view.inode->name.len);
    return 0;
}

int client_readlink(struct client *client, uint64_t ino, GBytes **out)
{
    if (client->view)
        return VIEW_CALL(client->view, readlink, ino, out);
    g_auto(inode_view) view = {0};
    int error = session_inode(client, ino, false, &view);
    if (error)
        return error;
    if (!S_ISLNK(view.inode->mode))
        return -EINVAL;
    *out = g_bytes_new(view.inode->target.data, view.inode->target.len);
    return 0;
}

static Pb__Time time_of(struct timespec time)
{
    Pb__Time out = PB__TIME__INIT;
    out.now = time.tv_nsec == UTIME_NOW;
    if (!out.now) {
        out.sec = time.tv_sec;
        out.nsec = (uint32_t)time.tv_nsec;
    }
    return out;
}

void attributes_request(uint64_t ino, const struct client_setattr *change,
                        struct setattr_request *out)
{
    *out = (struct setattr_request){PB__SET_ATTR_REQUEST__INIT, time_of(change->atime),
                                    time_of(change->mtime)};
    Pb__SetAttrRequest *request = &out->body;
    request->ino = ino;
    request->set_mode = change->set_mode;
    request->mode = change->mode;
    request->set_uid = change->set_uid;
    request->uid = change->uid;
    request->set_gid = change->set_gid;
    request->gid = change->gid;
    request->set_size = change->set_size;
    request->size = change->size;
    request->atime = change->set_atime ? &out->atime : NULL;
    request->mtime = change->set_mtime ? &out->mtime : NULL;
}

static int send_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                        inode_view *out)
{
    struct setattr_request request;
    attributes_request(ino, change, &request);
    /* The mode is part of an access ACL. */
    g_auto(scoped_exchange) exchange = {.client = client, .changes_xattrs = change->set_mode};
    exchange_touch(&exchange, subject_inode(ino));
    int error = exchange_send(&exchange, &method_setattr, ino, &request.body);
    if (error)
        return error;
    exchange_take_changed_attrs(&exchange);
    return exchange_view_changed(&exchange, ino, out);
}

static bool sets_anything(const struct client_setattr *change)
{
    return change->set_mode || change->set_uid || change->set_gid || change->set_size ||
           change->set_atime || change->set_mtime;
}

int client_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                   struct client_attr *out)
{
    if (client->view)
        return VIEW_CALL(client->view, setattr, ino, change, out);
    struct client_setattr rest = *change;
    uint64_t losses = client_losses(client);
    int error = files_before_setattr(client->files, ino, &rest);
    if (error || losses != client_losses(client))
        return error ? error : -EIO;

    g_auto(inode_view) view = {0};
    if (sets_anything(change) && !sets_anything(&rest)) {
        error = session_inode(client, ino, false, &view);
    } else {
        /* An earlier truncation of a huge file may still be under way. */
        while ((error = send_setattr(client, ino, &rest, &view)) == -ERR_UNFINISHED &&
               (error = fiber_sleep(client->env, SWEEP_POLL_NS)) == 0)
            if (losses != client_losses(client))
                return -EIO;
    }
    if (!error && change->set_size)
        files_after_resize(client->files, view.inode);
    if (!error && out)
        attributes_hand_up(client, view.inode, out);
    return error;
}
