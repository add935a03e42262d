/*
 * sharing.c: verbs that give one file the bytes of another, without moving them.
 *
 * A call names one file, so the other is named by a *ticket*, which only a reader can get. An
 * ioctl's ticket stands for an open file, and lasts as long as that. An xattr call has no open
 * file: its ticket is an inode number that is sealed for one user and a minute, of which we keep
 * nothing.
 */
#include <sodium.h>

#include "format/limits.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/control/call.h"
#include "fuse/rights/rights.h"
#include "fuse/views/views.h"

#define CLIPS_MAX 1000000 /* that a mount keeps at once */
#define SEALED_LIFE_NS SECONDS(60)

/* ---- Open files ---- */

/* Lets whoever knows it read a file that somebody has open. Only that somebody is told. */
struct ticket {
    uint8_t secret[CONTROL_TICKET_BYTES]; /* first, as the key of its table */
    struct client_file *file;
    struct attachment *attachment;
    bool is_clip; /* the file is the ticket's own */
    unsigned users;
    GList link;
};

static gboolean same_secret(gconstpointer left, gconstpointer right)
{
    return sodium_memcmp(left, right, CONTROL_TICKET_BYTES) == 0;
}

GHashTable *tickets_create(void)
{
    return g_hash_table_new_full(hash_number, same_secret, g_free, NULL);
}

static struct ticket *ticket_create(struct call *call, struct client_file *file, bool is_clip)
{
    struct ticket *ticket = g_new(struct ticket, 1);
    *ticket = (struct ticket){.file = file, attachment_of(call), is_clip, .link.data = ticket};
    randombytes_buf(ticket->secret, sizeof ticket->secret);
    g_queue_push_tail_link(&ticket->attachment->tickets, &ticket->link);
    g_hash_table_add(call->mount->control->tickets, ticket);
    return ticket;
}

static struct ticket *ticket_find(const struct call *call, ProtobufCBinaryData secret)
{
    uint64_t aligned[CONTROL_TICKET_BYTES / sizeof(uint64_t)];
    if (secret.len != sizeof aligned)
        return NULL;
    return g_hash_table_lookup(call->mount->control->tickets,
                               memcpy(aligned, secret.data, sizeof aligned));
}

static void ticket_end(struct mount *mount, struct ticket *ticket)
{
    g_hash_table_steal(mount->control->tickets, ticket);
    g_queue_unlink(&ticket->attachment->tickets, &ticket->link);
    while (ticket->users)
        waitq_wait_firmly(mount->env, &mount->control->ticket_unused);
    if (ticket->is_clip)
        client_close(ticket->file);
    g_free(ticket);
}

void tickets_end(struct mount *mount, struct attachment *attachment)
{
    while (attachment->tickets.head)
        ticket_end(mount, attachment->tickets.head->data);
}

static int tell_ticket(struct call *call, struct ticket *ticket)
{
    call->reply.name = field_of_span(span_of(ticket->secret, sizeof ticket->secret));
    return 0;
}

/* client_share() refuses a file that is not open for reading. */
int give_ticket(struct call *call)
{
    if (call->is_directory)
        return -EISDIR;
    struct attachment *attachment = attachment_of(call);
    if (!attachment->own)
        attachment->own = ticket_create(call, ((struct handle *)call->handle)->file, false);
    return tell_ticket(call, attachment->own);
}

int forget_clip(struct call *call)
{
    struct ticket *ticket = ticket_find(call, call->body->name);
    if (!ticket || !ticket->is_clip)
        return -EBADF;
    ticket_end(call->mount, ticket);
    return 0;
}

static int64_t yank(struct call *call, const struct client_range *ranges)
{
    const struct fuse_ctx *user = fuse_req_ctx(call->request);
    if (g_hash_table_size(call->mount->control->tickets) >= CLIPS_MAX)
        return -ENFILE;
    struct client_file *clip;
    int64_t size = client_yank(&(struct client_user){user->uid, user->gid}, ranges, &clip);
    if (size >= 0)
        tell_ticket(call, ticket_create(call, clip, true));
    return size;
}

static int64_t share(struct call *call, const struct client_range *ranges)
{
    struct handle *handle = call->handle;
    if (call->is_directory || !handle->writable)
        return call->is_directory ? -EISDIR : -EBADF;
    if (call->body->number > FILE_BYTES_MAX)
        return -EINVAL;
    int error = privileges_before_share(call->request, handle->ino);
    if (error)
        return error;
    bool appends = call->body->append || handle->direct;
    int64_t size = client_share(handle->file, appends ? CLIENT_APPEND : call->body->number, ranges,
                                call->body->n_ranges);
    views_drop_inode(call->mount, call->ino, env_after(call->mount->env, SECONDS(10)));
    return size;
}

/* Keeps the ranges' files open for as long as `use` takes. */
static int use_ranges(struct call *call, int64_t (*use)(struct call *, const struct client_range *))
{
    size_t count = call->body->n_ranges, found = 0;
    if (!count || count > CONTROL_RANGES_MAX)
        return -EINVAL;
    struct ticket *tickets[CONTROL_RANGES_MAX];
    struct client_range ranges[CONTROL_RANGES_MAX];
    for (; found < count && (tickets[found] = ticket_find(call, call->body->ranges[found]->ticket));
         found++) {
        const Pb__ControlRange *range = call->body->ranges[found];
        ranges[found] = (struct client_range){tickets[found]->file, range->offset, range->size};
        tickets[found]->users++;
    }
    int64_t result = found == count ? use(call, ranges) : -EXDEV;
    for (size_t i = 0; i < found; i++)
        tickets[i]->users--;
    waitq_wake_all(&call->mount->control->ticket_unused);
    call->reply.number = (uint64_t)MAX(result, 0);
    return (int)MIN(result, 0);
}

int yank_range(struct call *call)
{
    return use_ranges(call, yank);
}

int share_ranges(struct call *call)
{
    return use_ranges(call, share);
}

/* ---- Files that are not open ---- */

/* It travels in hex, and only back to this process. */
struct sealed {
    uint64_t ino, until_ns;
    uint8_t seal[crypto_generichash_BYTES_MIN];
};

static struct sealed seal(const struct call *call, uint64_t ino, uint64_t until_ns)
{
    struct sealed ticket = {ino, until_ns};
    uint64_t terms[] = {ino, until_ns, fuse_req_ctx(call->request)->uid,
                        (uintptr_t)call->mount->client};
    crypto_generichash(ticket.seal, sizeof ticket.seal, (const uint8_t *)terms, sizeof terms,
                       call->mount->control->seal_key, SEAL_KEY_BYTES);
    return ticket;
}

int give_sealed_ticket(struct call *call)
{
    struct sealed ticket = seal(call, call->ino, env_after(call->mount->env, SEALED_LIFE_NS));
    char digits[2 * sizeof ticket + 1];
    sodium_bin2hex(digits, sizeof digits, (uint8_t *)&ticket, sizeof ticket);
    g_string_assign(call->text, digits);
    return 0;
}

static int open_sealed(const struct call *call, struct client_file **out)
{
    struct sealed given;
    if (call->value.size != 2 * sizeof given ||
        sodium_hex2bin((uint8_t *)&given, sizeof given, (const char *)call->value.data,
                       call->value.size, NULL, NULL, NULL) != 0)
        return -EINVAL;
    struct sealed genuine = seal(call, given.ino, given.until_ns);
    if (sodium_memcmp(genuine.seal, given.seal, sizeof given.seal) != 0 ||
        env_now(call->mount->env) >= given.until_ns)
        return -EACCES;
    return client_open(call->mount->client, given.ino, O_RDONLY, out, NULL);
}

static int append_from(const struct call *call, struct client_file *source)
{
    struct client_file *target;
    int result = client_open(call->mount->client, call->ino, O_WRONLY, &target, NULL);
    if (result < 0)
        return result;
    struct client_range all = {source, 0, UINT64_MAX};
    int64_t shared = privileges_before_share(call->request, call->ino)
                         ?: client_share(target, CLIENT_APPEND, &all, 1);
    result = client_close(target);
    kernel_cache_drop_attr(call->mount->cache, call->ino);
    return shared < 0 ? (int)shared : result;
}

int append_file(struct call *call)
{
    struct client_file *source;
    int result = open_sealed(call, &source);
    if (result != 0)
        return result;
    result = append_from(call, source);
    client_close(source);
    return result;
}
