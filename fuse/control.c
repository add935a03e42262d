#include "fuse/control.h"

#include <sodium.h>

#include "client/io/control.h"
#include "client/trees/trees.h"
#include "client/view/view.h"
#include "format/limits.h"
#include "fuse/caller.h"
#include "fuse/covers.h"
#include "fuse/kernel_cache.h"
#include "fuse/operations.h"
#include "fuse/passes.h"
#include "fuse/privileges.h"
#include "fuse/views.h"

#define CLIPS_MAX 1000000 /* that a mount keeps at once */
#define TRANSACTIONS_MAX 4096

/* Lets whoever knows it read a file that somebody has open. Only that somebody is told. */
struct ticket {
    uint8_t secret[CONTROL_TICKET_BYTES]; /* first, as the key of its table */
    struct client_file *file;
    struct attachment *attachment;
    bool is_clip; /* the file is the ticket's own */
    unsigned users;
    GList link;
};

struct attachment {
    GQueue tickets;
    struct ticket *own; /* for the handle's own file, or NULL */
    struct mount *transaction;
};

struct controls {
    GHashTable *attachments; /* by handle */
    GHashTable *tickets;
    unsigned transactions;
    struct waitq unused;
};

struct call {
    fuse_req_t request;
    struct mount *mount;
    uint64_t ino;
    void *handle;
    bool is_directory;
    const Pb__ControlRequest *body;
    Pb__ControlReply reply;
    struct span packed; /* the body */
    bool is_admins;     /* the kernel has said so */
};

static gboolean same_secret(gconstpointer left, gconstpointer right)
{
    return sodium_memcmp(left, right, CONTROL_TICKET_BYTES) == 0;
}

struct controls *controls_create(void)
{
    struct controls *controls = g_new0(struct controls, 1);
    controls->attachments = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    controls->tickets = g_hash_table_new_full(hash_number, same_secret, g_free, NULL);
    return controls;
}

void controls_destroy(struct controls *controls)
{
    g_hash_table_unref(controls->attachments);
    g_hash_table_unref(controls->tickets);
    g_free(controls);
}

static struct attachment *attachment_of(const struct call *call)
{
    GHashTable *attachments = call->mount->controls->attachments;
    struct attachment *attachment = g_hash_table_lookup(attachments, call->handle);
    if (!attachment)
        g_hash_table_insert(attachments, call->handle, attachment = g_new0(struct attachment, 1));
    return attachment;
}

/* ---- Tickets ---- */

static struct ticket *ticket_create(struct call *call, struct client_file *file, bool is_clip)
{
    struct ticket *ticket = g_new(struct ticket, 1);
    *ticket = (struct ticket){.file = file, attachment_of(call), is_clip, .link.data = ticket};
    randombytes_buf(ticket->secret, sizeof ticket->secret);
    g_queue_push_tail_link(&ticket->attachment->tickets, &ticket->link);
    g_hash_table_add(call->mount->controls->tickets, ticket);
    return ticket;
}

static struct ticket *ticket_find(const struct call *call, ProtobufCBinaryData secret)
{
    uint64_t aligned[CONTROL_TICKET_BYTES / sizeof(uint64_t)];
    if (secret.len != sizeof aligned)
        return NULL;
    return g_hash_table_lookup(call->mount->controls->tickets,
                               memcpy(aligned, secret.data, sizeof aligned));
}

static void ticket_end(struct mount *mount, struct ticket *ticket)
{
    g_hash_table_steal(mount->controls->tickets, ticket);
    g_queue_unlink(&ticket->attachment->tickets, &ticket->link);
    while (ticket->users)
        waitq_wait_firmly(mount->env, &mount->controls->unused);
    if (ticket->is_clip)
        client_close(ticket->file);
    g_free(ticket);
}

static int tell_ticket(struct call *call, struct ticket *ticket)
{
    call->reply.name = field_of_span(span_of(ticket->secret, sizeof ticket->secret));
    return 0;
}

/* client_share() refuses a file that is not open for reading. */
static int give_ticket(struct call *call)
{
    if (call->is_directory)
        return -EISDIR;
    struct attachment *attachment = attachment_of(call);
    if (!attachment->own)
        attachment->own = ticket_create(call, ((struct handle *)call->handle)->file, false);
    return tell_ticket(call, attachment->own);
}

static int forget_clip(struct call *call)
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
    if (g_hash_table_size(call->mount->controls->tickets) >= CLIPS_MAX)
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
    int error = privileges_before_share(call->request, handle);
    if (error)
        return error;
    bool appends = call->body->append || handle->direct;
    int64_t size = client_share(handle->file, appends ? CLIENT_APPEND : call->body->number, ranges,
                                call->body->n_ranges);
    const struct client_cache_above *kernel = kernel_cache_above(call->mount->cache);
    if (!call->mount->is_view)
        kernel->drop_inode(kernel->context, call->ino, true,
                           env_after(call->mount->env, SECONDS(10)));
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
    waitq_wake_all(&call->mount->controls->unused);
    call->reply.number = (uint64_t)MAX(result, 0);
    return (int)MIN(result, 0);
}

/* ---- Transactions ---- */

static int begin(struct call *call)
{
    struct controls *controls = call->mount->controls;
    if (call->mount->is_view)
        return -EOPNOTSUPP;
    struct attachment *attachment = attachment_of(call);
    if (attachment->transaction || controls->transactions >= TRANSACTIONS_MAX)
        return attachment->transaction ? -EBUSY : -ENFILE;
    const char *name;
    attachment->transaction =
        views_begin(call->mount->views, fuse_req_ctx(call->request)->uid, &name);
    controls->transactions++;
    call->reply.name = field_of_span(span_of_text(name));
    return 0;
}

static int end_transaction(struct mount *mount, struct attachment *attachment, bool commit)
{
    struct mount *transaction = g_steal_pointer(&attachment->transaction);
    if (!transaction)
        return -EINVAL;
    int error = commit ? transaction_commit(transaction->client) : 0;
    views_end(transaction);
    mount->controls->transactions--;
    return error;
}

void controls_release(struct mount *mount, const void *handle)
{
    GHashTable *attachments = mount->controls->attachments;
    g_autofree struct attachment *attachment = NULL;
    if (!g_hash_table_size(attachments) ||
        !g_hash_table_steal_extended(attachments, handle, NULL, (void **)&attachment))
        return;
    end_transaction(mount, attachment, false);
    while (attachment->tickets.head)
        ticket_end(mount, attachment->tickets.head->data);
}

/* ---- The request ---- */

static int take_pass(struct call *call)
{
    struct pass pass = passes_take(call->request, call->ino, call->packed);
    call->is_admins = pass.is_admins;
    return pass.ino ? 0 : -ENOKEY;
}

static int admit_commit(struct call *call)
{
    struct mount *transaction = attachment_of(call)->transaction;
    g_autoptr(GArray) changed = transaction ? transaction_changes(transaction->client) : NULL;
    if (!changed || !changed->len)
        return 0;
    return take_pass(call) ?: covers_check_changes(call->request, changed);
}

/* A writable bind mount of something is no leave to remove it from its directory. */
static int admit_removal(const struct call *call)
{
    uint64_t directory = passes_take(call->request, 0, call->packed).ino;
    if (call->ino == call->mount->root || !directory)
        return call->ino == call->mount->root ? -EBUSY : -ENOKEY;
    autofree_message(Pb__Inode) inode = NULL;
    int error = trees_get_inode(call->mount->client, call->ino, &inode);
    if (error || !inode->nlink)
        return error ? error : -ENOENT;
    bool has_other_names = !S_ISDIR(inode->mode) && inode->nlink > 1;
    if (inode->parent != directory && (!has_other_names || directory == call->ino))
        return -ENOKEY;
    return call->body->number ? covers_check_removal(call->request, call->ino) : 0;
}

/* What the mount allows. Who may do it is for trees_control(), or was checked by open(). Sharing
 * needs no pass: no descriptor on a read-only mount is open for writing. */
static int admit(struct call *call)
{
    Pb__ControlRequest__Verb verb = call->body->verb;
    if (verb == PB__CONTROL_REQUEST__VERB__COMMIT)
        return admit_commit(call);
    if (call->mount->is_view || !trees_control_changes(call->body))
        return 0;
    int error = take_pass(call);
    if (!error && verb == PB__CONTROL_REQUEST__VERB__EXPIRE)
        return admit_removal(call);
    if (!error && verb == PB__CONTROL_REQUEST__VERB__REVERT)
        return covers_check_removal(call->request, call->ino);
    return error;
}

static int control_tree(struct call *call, Pb__ControlReply **out)
{
    g_auto(caller) it = {0};
    caller_identify(call->request, &it);
    /* The machine's root, while we run in a container and cannot see its processes. */
    if (!it.is_known && !it.who.uid && call->is_admins)
        it.powers.capabilities = UINT64_MAX;
    return trees_control(call->mount->client, &it.who, call->ino, call->body, out);
}

static int dispatch(struct call *call, Pb__ControlReply **made)
{
    int error = admit(call);
    if (error)
        return error;
    switch (call->body->verb) {
    case PB__CONTROL_REQUEST__VERB__TICKET:
        return give_ticket(call);
    case PB__CONTROL_REQUEST__VERB__YANK:
        return use_ranges(call, yank);
    case PB__CONTROL_REQUEST__VERB__FORGET:
        return forget_clip(call);
    case PB__CONTROL_REQUEST__VERB__SHARE:
        return use_ranges(call, share);
    case PB__CONTROL_REQUEST__VERB__BEGIN:
        return begin(call);
    case PB__CONTROL_REQUEST__VERB__COMMIT:
        return end_transaction(call->mount, attachment_of(call), true);
    default:
        return control_tree(call, made);
    }
}

void on_ioctl(fuse_req_t request, fuse_ino_t ino, unsigned command, void *argument,
              struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
              size_t out_size)
{
    const struct control_buffer *given = in;
    if (command != CONTROL_IOCTL || in_size != sizeof *given || out_size != sizeof *given) {
        reply_result(request, -ENOTTY);
        return;
    }
    struct span packed = span_of(given->bytes, MIN(given->size, sizeof given->bytes));
    autofree_message(Pb__ControlRequest) body =
        message_unpack(&pb__control_request__descriptor, packed);
    struct call call = {
        .request = request,
        .mount = mount_of(request),
        .ino = ino,
        .handle = pointer_of(info),
        .is_directory = flags & FUSE_IOCTL_DIR,
        .body = body,
        .reply = PB__CONTROL_REPLY__INIT,
        .packed = packed,
    };
    autofree_message(Pb__ControlReply) made = NULL;
    int result = body ? dispatch(&call, &made) : -EINVAL;
    const Pb__ControlReply *reply = made ? made : &call.reply;
    if (!result && pb__control_reply__get_packed_size(reply) > sizeof given->bytes)
        result = -EOVERFLOW;
    if (result) {
        reply_result(request, result);
        return;
    }
    g_autofree struct control_buffer *out = g_new(struct control_buffer, 1);
    out->size = pb__control_reply__pack(reply, out->bytes);
    fuse_reply_ioctl(request, 0, out, sizeof out->size + out->size);
}
