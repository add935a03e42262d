#include "client/session/attributes.h"

#include "client/session/exchange.h"
#include "client/session/prefetch.h"

#define BLOCK_BYTES 512           /* the unit of st_blocks */
#define IO_BYTES (128 * KIB)      /* st_blksize */
#define DIRECTORY_BYTES (4 * KIB) /* what a directory's size is given as */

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

Pb__Time attributes_time(struct timespec time)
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
    *out = (struct setattr_request){PB__SET_ATTR_REQUEST__INIT, attributes_time(change->atime),
                                    attributes_time(change->mtime)};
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
