#include "client/live/fill.h"

#include "client/file/allocator.h"
#include "client/session/exchange.h"
#include "client/session/peers.h"

#define BLOCK_OVERHEAD_SHARE 128  /* what a chunkserver adds to the bytes */
#define SPACE_DOUBT_NS SECONDS(7) /* as for a buffer whose granted space is not there */

Pb__Inode fill_inode_in(const Pb__Inode *directory, const struct client_user *user, uint32_t mode)
{
    Pb__Inode inode = PB__INODE__INIT;
    inode.ino = directory->ino;
    inode.mode = mode & (S_IFMT | ALLPERMS);
    inode.uid = user->uid;
    inode.gid = directory->mode & S_ISGID ? directory->gid : user->gid;
    inode.tree = directory->tree;
    inode.trees = directory->trees;
    inode.n_trees = directory->n_trees;
    inode.copies = directory->copies;
    inode.lazy = directory->lazy;
    return inode;
}

/* ---- Room ---- */

/* Of the owners' quotas of bytes, or of files. */
static size_t list_claims(const struct grants *grants, const Pb__Inode *inode, bool of_files,
                          uint64_t amount, struct claim *claims)
{
    if (!grants_any_quota(grants))
        return 0;
    Pb__Claim__Kind tree = of_files ? PB__CLAIM__KIND__TREE_FILES : PB__CLAIM__KIND__TREE_BYTES;
    size_t count = 0;
    claims[count++] = (struct claim){{tree + PB__CLAIM__KIND__USER_BYTES, inode->uid}, amount};
    claims[count++] = (struct claim){{tree + PB__CLAIM__KIND__GROUP_BYTES, inode->gid}, amount};
    claims[count++] = (struct claim){{tree, ROOT_INO}, amount};
    for (size_t i = 0; i < MIN(inode->n_trees, TREE_DEPTH_MAX); i++)
        claims[count++] = (struct claim){{tree, inode->trees[i]}, amount};
    return count;
}

/* Those for the files come first. */
struct claims {
    size_t of_files, count;
    struct claim at[2 * WRITE_CLAIMS_MAX];
};

static void claims_for(struct client *client, const Pb__Inode *inode, unsigned files,
                       uint64_t bytes, struct claims *out)
{
    const struct grants *grants = client->files->grants;
    uint64_t usual = MAX(client->config->copies, 1), space = bytes + bytes / BLOCK_OVERHEAD_SHARE;
    out->count = out->of_files = list_claims(grants, inode, true, files, out->at);
    out->count += list_claims(grants, inode, false, bytes, out->at + out->count);
    out->at[out->count++] =
        (struct claim){{PB__CLAIM__KIND__SPACE},
                       inode->copies ? space * MIN(inode->copies, COPIES_MAX) / usual : space};
}

bool fill_take_room(struct client *client, const Pb__Inode *inode, unsigned files, uint64_t bytes,
                    struct fill_room *room)
{
    struct grants *grants = client->files->grants;
    struct claims claims;
    claims_for(client, inode, files, bytes, &claims);
    if (!grants_cover(grants, claims.at, claims.count) || grants_space_is_scarce(grants) ||
        peers_short_of_space(client->peers, id_partition(inode->ino)))
        return false;
    if (room) {
        grants_pledge(grants, claims.at, claims.of_files, &room->files);
        grants_pledge(grants, claims.at + claims.of_files, claims.count - claims.of_files,
                      &room->bytes);
    }
    return true;
}

int fill_await_room(struct client *client, const Pb__Inode *inode)
{
    struct grants *grants = client->files->grants;
    struct claims claims;
    claims_for(client, inode, 1, 0, &claims);
    if (grants_cover(grants, claims.at, claims.count) || grants_bank_is_away(grants))
        return 0;
    int error = grants_await(grants, claims.at, claims.count, false, session_deadline(client));
    return error == -EDQUOT || error == -ENOSPC || error == -ERR_NO_BANK ? 0 : error;
}

bool fill_may_meet_quotas(const struct client *client)
{
    return grants_any_quota(client->files->grants);
}

void fill_return_room(struct client *client, struct fill_room *room)
{
    grants_redeem(client->files->grants, &room->files);
    grants_redeem(client->files->grants, &room->bytes);
}

/* ---- Sending ---- */

struct sending {
    struct client *client;
    Pb__FillRequest request;
    struct fill_file *files;
    Pb__Owners *owners;
    uint64_t deadline_ns, space_doubt_end_ns;
    struct open_slice *slice; /* or NULL */
};

/* Returns the bytes that are not inline. */
static GByteArray *place_bytes(struct sending *sending, uint64_t inline_bytes)
{
    GByteArray *rest = g_byte_array_new();
    for (size_t i = 0; i < sending->request.n_files; i++) {
        struct fill_file *file = &sending->files[i];
        bool is_inline = file->bytes.size <= inline_bytes;
        file->body.inline_bytes = field_of_span(is_inline ? file->bytes : span_of(NULL, 0));
        if (!is_inline)
            g_byte_array_append(rest, file->bytes.data, file->bytes.size);
    }
    return rest;
}

/* They are synced at once, so no file of them needs an undo record. Gives -EAGAIN to try again. */
static int store(struct sending *sending, uint32_t copies, const GByteArray *bytes)
{
    struct allocator *allocator = sending->client->files->allocator;
    struct env *env = sending->client->env;
    uint64_t directory = sending->request.directory, server = 0;
    int error = allocator_take_one(allocator, directory, copies, sending->request.buffered,
                                   sending->deadline_ns, &sending->slice);
    if (error == -ENOSPC && sending->request.buffered) {
        sending->space_doubt_end_ns =
            MIN(sending->space_doubt_end_ns, env_after(env, SPACE_DOUBT_NS));
        allocator_forget_full(allocator);
        return env_now(env) < sending->space_doubt_end_ns ? -EAGAIN : error;
    }
    if (error)
        return error;
    slice_writer_append(sending->slice->writer, span_of(bytes->data, bytes->len), true);
    error = slice_writer_wait(sending->slice->writer, bytes->len);
    if (!error || error == -EINTR || env_stopping(env))
        return error;
    slice_writer_error(sending->slice->writer, &server);
    if (error != -ESTALE && error != -ERR_TOKEN_EXPIRED)
        allocator_avoid(allocator, server, error);
    return -EAGAIN;
}

/* Where a grant may have gone to others, the primary pays, and will want that room for it. */
static int confirm_room(struct sending *sending, struct fill_file *file, Pb__Owners *owners)
{
    struct grants *grants = sending->client->files->grants;
    int granted = file->room ? grants_confirm(grants, &file->room->files, sending->deadline_ns) : 0;
    if (granted > 0)
        granted = grants_confirm(grants, &file->room->bytes, sending->deadline_ns);
    if (!granted && file->room)
        fill_return_room(sending->client, file->room);
    pb__owners__init(owners);
    owners->uid = file->body.inode->uid;
    owners->gid = file->body.inode->gid;
    owners->trees = file->body.inode->trees;
    owners->n_trees = MIN(file->body.inode->n_trees, TREE_DEPTH_MAX);
    file->body.granted = granted > 0 && grants_any_quota(grants) ? owners : NULL;
    return MIN(granted, 0);
}

static int send_request(struct sending *sending, Pb__FillReply **reply)
{
    Pb__FillRequest *request = &sending->request;
    bool names_any = false;
    for (size_t i = 0; i < request->n_files; i++) {
        int error = confirm_room(sending, &sending->files[i], &sending->owners[i]);
        if (error)
            return error;
        names_any |= sending->files[i].body.inode->name.len > 0;
    }
    g_auto(scoped_exchange) exchange = {.client = sending->client};
    if (names_any)
        exchange_touch(&exchange, subject_listing(request->directory));
    if (names_any || request->hide || request->attributes)
        exchange_touch(&exchange, subject_inode(request->directory));
    request->slice = sending->slice ? sending->slice->id : 0;
    int error = exchange_send(&exchange, &method_fill, request->directory, request);
    if (!error && sending->slice)
        sending->slice->sealed = true;
    if (!error)
        exchange_take_attr(&exchange, ((const Pb__FillReply *)exchange.reply.body)->directory);
    if (!error && reply)
        *reply = message_copy(exchange.reply.body);
    return error;
}

int fill_send(struct client *client, Pb__FillRequest request, uint32_t copies,
              struct fill_file *files, size_t count, Pb__FillReply **reply)
{
    g_autofree Pb__NewFile **bodies = g_new(Pb__NewFile *, count + 1);
    g_autofree Pb__Owners *owners = g_new(Pb__Owners, count + 1);
    request.files = bodies;
    for (request.n_files = 0; request.n_files < count; request.n_files++)
        bodies[request.n_files] = &files[request.n_files].body;
    struct sending sending = {client, request, files, owners, session_deadline(client), NEVER};
    uint64_t inline_bytes = MIN(client->config->inline_bytes, INLINE_BYTES_MAX);
    int error;
    for (unsigned failures = 0;; failures++) {
        g_autoptr(GByteArray) rest = place_bytes(&sending, inline_bytes);
        error = rest->len ? store(&sending, copies, rest) : 0;
        if (!error)
            error = send_request(&sending, reply);
        g_clear_pointer(&sending.slice, open_slice_unref);
        if (error == -ERR_NOT_INLINE)
            inline_bytes = 0;
        else if (error != -EAGAIN && error != -ERR_NOT_WRITER)
            break;
        if (failures && (error = session_pause(client, sending.deadline_ns)))
            break;
    }
    for (size_t i = 0; i < count; i++)
        if (files[i].room)
            fill_return_room(client, files[i].room);
    return error;
}
