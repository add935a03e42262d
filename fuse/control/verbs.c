/* verbs.c: every verb of the control channel, and what the mount asks of its caller. */
#include <sodium.h>

#include "client/file/copies.h"
#include "client/file/sum.h"
#include "client/trees/trees.h"
#include "client/view/view.h"
#include "fuse/control/call.h"
#include "fuse/rights/rights.h"
#include "fuse/views/views.h"

/* ---- Verbs that the client has for librfs too. It checks that the user may. ---- */

static int ask_with(struct call *call, const Pb__ControlRequest *body, Pb__ControlReply **out)
{
    g_auto(caller) it = {0};
    caller_identify(call->request, &it);
    /* The machine's root, while we run in a container and cannot see its processes. */
    if (!it.is_known && !it.who.uid && call->is_admins)
        it.powers.capabilities = UINT64_MAX;
    return trees_control(call->mount->client, &it.who, call->ino, body, out);
}

static int ask_client(struct call *call)
{
    return ask_with(call, call->body, &call->tree_reply);
}

static int create_tree(struct call *call)
{
    Pb__ControlRequest body = control_request(PB__CONTROL_REQUEST__VERB__CREATE_TREE);
    autofree_message(Pb__ControlReply) reply = NULL;
    return span_equal(call->value, span_of_text("1")) ? ask_with(call, &body, &reply) : -EINVAL;
}

static int set_copies(struct call *call)
{
    g_auto(caller) it = {0};
    caller_identify(call->request, &it);
    return copies_setxattr(call->mount->client, &it.who, call->ino, COPIES_XATTR, call->value);
}

/* ---- A transaction lasts while the handle through which it began is open ---- */

#define TRANSACTIONS_MAX 4096
#define REVIEW_PAGE_BYTES 15000 /* within struct control_buffer */

static int begin_transaction(struct call *call)
{
    struct control *control = call->mount->control;
    struct attachment *attachment = attachment_of(call);
    if (attachment->transaction || control->transactions >= TRANSACTIONS_MAX)
        return attachment->transaction ? -EBUSY : -ENFILE;
    const char *name;
    attachment->transaction =
        views_begin(call->mount->views, fuse_req_ctx(call->request)->uid, &name);
    control->transactions++;
    call->reply.name = field_of_span(span_of_text(name));
    return 0;
}

static int end_transaction(struct mount *mount, struct attachment *attachment, bool commit)
{
    struct mount *transaction = g_steal_pointer(&attachment->transaction);
    if (!transaction)
        return -EINVAL;
    g_clear_pointer(&attachment->review, g_bytes_unref);
    int error = commit ? transaction_commit(transaction->client) : 0;
    views_end(transaction);
    mount->control->transactions--;
    return error;
}

static int commit_transaction(struct call *call)
{
    return end_transaction(call->mount, attachment_of(call), true);
}

static int review_transaction(struct call *call)
{
    struct attachment *attachment = attachment_of(call);
    struct mount *transaction = attachment->transaction;
    if (transaction && !attachment->review) {
        g_autoptr(GBytes) list = NULL;
        int error = views_review(transaction, &list);
        if (error)
            return error;
        if (attachment->transaction == transaction) /* another thread may have ended it */
            attachment->review = g_steal_pointer(&list);
    }
    struct span list = span_of_bytes(attachment->review);
    if (!attachment->review || call->body->number > list.size)
        return -EINVAL;
    size_t left = list.size - call->body->number;
    call->reply.name =
        field_of_span(span_of(list.data + call->body->number, MIN(left, REVIEW_PAGE_BYTES)));
    call->reply.more = left > REVIEW_PAGE_BYTES;
    return 0;
}

static int map_groups(struct call *call)
{
    return attachment_of(call)->transaction ? groups_map(call->request) : -EINVAL;
}

/* ---- The table ---- */

/* What a verb does, and so what the mount must allow. */
enum effect {
    READS,      /* or keeps something for its caller, or writes through its descriptor */
    READS_LIVE, /* what a snapshot or a transaction does not have */
    CHANGES,    /* the live inode */
    REWRITES,   /* all below it too */
    REMOVES,    /* it from its directory, and all below it */
    COMMITS,    /* whatever the handle's transaction has changed */
};

enum carrier { BY_IOCTL, BY_GETXATTR, BY_SETXATTR };

#define IOCTL(verb) BY_IOCTL, PB__CONTROL_REQUEST__VERB__##verb, NULL
#define GET(name) BY_GETXATTR, 0, name
#define SET(name) BY_SETXATTR, 0, name

/* An xattr whose name ends in a dot takes an argument there. docs/reference/xattrs.md has each. */
static const struct verb {
    enum carrier carrier;
    Pb__ControlRequest__Verb number;
    const char *xattr;
    enum effect effect;
    verb_function *run;
} verbs[] = {
    {GET(CLUSTER_XATTR), READS, describe_cluster},
    {GET(CONTROL_XATTR_PREFIX "chunkservers"), READS, describe_chunkservers},
    {GET(CLIENT_COUNTERS_XATTR), READS, describe_counters},
    {GET(SUM_XATTR), READS, describe_sum},
    {GET(SUM_XATTR "."), READS, describe_sum},

    {GET(COPIES_XATTR), READS_LIVE, describe_copies},
    {GET(CONTROL_XATTR_PREFIX "copies"), READS_LIVE, describe_copies_in_force},
    {SET(COPIES_XATTR), CHANGES, set_copies},
    {SET(CONTROL_XATTR_PREFIX "copies"), CHANGES, set_copies},
    {GET(LOCATE_XATTR), READS_LIVE, describe_copies},
    {GET(CONTROL_XATTR_PREFIX "locations."), READS_LIVE, describe_locations},
    {GET(CONTROL_XATTR_PREFIX "list."), READS_LIVE, describe_entries},
    {GET(CONTROL_XATTR_PREFIX "located."), READS_LIVE, describe_located_entries},

    {IOCTL(DESCRIBE), READS, ask_client},
    {GET(TREE_XATTR), READS, describe_tree},
    {IOCTL(CREATE_TREE), CHANGES, ask_client},
    {SET(TREE_XATTR), CHANGES, create_tree},
    {IOCTL(PATH_OF_TREE), READS_LIVE, ask_client},
    {IOCTL(TOTALS), READS_LIVE, ask_client},
    {IOCTL(USAGE), READS_LIVE, ask_client},
    {IOCTL(SET_QUOTA), CHANGES, ask_client},
    {IOCTL(EXPIRE), REMOVES, ask_client},

    {IOCTL(LIST_SNAPSHOTS), READS_LIVE, ask_client},
    {IOCTL(TAKE_SNAPSHOT), CHANGES, ask_client},
    {IOCTL(DELETE_SNAPSHOT), CHANGES, ask_client},
    {IOCTL(SET_SCHEDULE), CHANGES, ask_client},
    {IOCTL(REVERT), REWRITES, ask_client},

    {IOCTL(TICKET), READS, give_ticket},
    {IOCTL(YANK), READS, yank_range},
    {IOCTL(FORGET), READS, forget_clip},
    {IOCTL(SHARE), READS, share_ranges}, /* no descriptor on a read-only mount can write */
    {GET(CONTROL_XATTR_PREFIX "ticket"), READS, give_sealed_ticket},
    {SET(CONTROL_XATTR_PREFIX "append"), CHANGES, append_file},

    {IOCTL(BEGIN), READS_LIVE, begin_transaction},
    {IOCTL(MAP_GROUPS), READS_LIVE, map_groups},
    {IOCTL(REVIEW), READS_LIVE, review_transaction},
    {IOCTL(COMMIT), COMMITS, commit_transaction},

    {GET(CONTROL_XATTR_PREFIX "noreplace"), READS, set_noreplace},
    {GET(CONTROL_XATTR_PREFIX "replace"), READS, clear_noreplace},
    {SET(CONTROL_PERMIT_XATTR), READS_LIVE, give_permit},
    {SET(CONTROL_ADMIN_PERMIT_XATTR), READS_LIVE, give_permit},
};

static const struct verb *find_verb(enum carrier carrier, Pb__ControlRequest__Verb number,
                                    const char *name)
{
    for (const struct verb *verb = verbs; verb < verbs + G_N_ELEMENTS(verbs); verb++) {
        if (verb->carrier != carrier || verb->number != number)
            continue;
        if (!name || (g_str_has_prefix(name, verb->xattr) &&
                      (!name[strlen(verb->xattr)] || g_str_has_suffix(verb->xattr, "."))))
            return verb;
    }
    return NULL;
}

/* ---- The check ---- */

/* The kernel passes an ioctl on even from a read-only mount, but not setxattr. */
static int check_writable(struct call *call)
{
    if (!call->body)
        return 0;
    struct permit permit = permit_take(call, call->ino);
    call->is_admins = permit.is_admins;
    return permit.ino ? 0 : -ENOKEY;
}

/* A writable bind mount of something is no leave to remove it from its directory. */
static int check_removal(const struct call *call)
{
    uint64_t directory = permit_take(call, 0).ino;
    if (call->ino == call->mount->root || !directory)
        return call->ino == call->mount->root ? -EBUSY : -ENOKEY;
    autofree_message(Pb__Inode) inode = NULL;
    int error = trees_get_inode(call->mount->client, call->ino, &inode);
    if (error || !inode->nlink)
        return error ? error : -ENOENT;
    bool has_other_names = !S_ISDIR(inode->mode) && inode->nlink > 1;
    if (inode->parent != directory && (!has_other_names || directory == call->ino))
        return -ENOKEY;
    return call->body->number ? submounts_check_removal(call->request, call->ino) : 0;
}

static int check_commit(struct call *call)
{
    struct mount *transaction = attachment_of(call)->transaction;
    g_autoptr(GArray) changed = transaction ? transaction_changes(transaction->client) : NULL;
    if (!changed || !changed->len)
        return 0;
    return check_writable(call) ?: submounts_check_changes(call->request, changed);
}

/* Refuses what the kernel would refuse the nearest plain call on this mount. The kernel itself has
 * checked the path and the mode, for open(), getxattr() or setxattr(). */
static int check(struct call *call, enum effect effect)
{
    if (call->mount->is_view && effect != READS && effect != COMMITS)
        return -EOPNOTSUPP;
    switch (effect) {
    case READS:
    case READS_LIVE:
        return 0;
    case CHANGES:
        return check_writable(call);
    case REWRITES:
        return check_writable(call) ?: submounts_check_removal(call->request, call->ino);
    case REMOVES:
        return check_writable(call) ?: check_removal(call);
    case COMMITS:
        return check_commit(call);
    }
    g_assert_not_reached();
}

/* ---- The ways in ---- */

/* Returns `if_unknown` for no verb. */
static int serve(struct call *call, enum carrier carrier, int if_unknown)
{
    const struct verb *verb = find_verb(carrier, call->body ? call->body->verb : 0, call->name);
    if (!verb)
        return if_unknown;
    if (call->name && g_str_has_suffix(verb->xattr, "."))
        call->argument = call->name + strlen(verb->xattr);
    return check(call, verb->effect) ?: verb->run(call);
}

int control_ioctl(fuse_req_t request, uint64_t ino, void *handle, bool is_directory,
                  struct span packed_request, Pb__ControlReply **out)
{
    autofree_message(Pb__ControlRequest) body =
        message_unpack(&pb__control_request__descriptor, packed_request);
    struct call call = {request,          mount_of(request), ino,  packed_request,
                        .handle = handle, is_directory,      body, PB__CONTROL_REPLY__INIT};
    int error = body ? serve(&call, BY_IOCTL, -EOPNOTSUPP) : -EINVAL;
    *out = error || call.tree_reply ? call.tree_reply : message_copy(&call.reply);
    return error;
}

bool control_has_xattr(const char *name, bool to_set)
{
    return g_str_has_prefix(name, CONTROL_XATTR_PREFIX) ||
           (strstr(name, "rfs.") && find_verb(to_set ? BY_SETXATTR : BY_GETXATTR, 0, name));
}

int control_getxattr(fuse_req_t request, uint64_t ino, const char *name, GBytes **out)
{
    struct call call = {request, mount_of(request), ino, .name = name, .text = g_string_new(NULL)};
    int error = serve(&call, BY_GETXATTR, -ENODATA);
    *out = g_string_free_to_bytes(call.text);
    return error;
}

int control_setxattr(fuse_req_t request, uint64_t ino, const char *name, struct span value)
{
    struct call call = {request, mount_of(request), ino, value, .name = name};
    return serve(&call, BY_SETXATTR, call.mount->is_view ? -EOPNOTSUPP : -EPERM);
}

/* ---- Life cycles ---- */

struct attachment *attachment_of(const struct call *call)
{
    GHashTable *attachments = call->mount->control->attachments;
    struct attachment *attachment = g_hash_table_lookup(attachments, call->handle);
    if (!attachment)
        g_hash_table_insert(attachments, call->handle, attachment = g_new0(struct attachment, 1));
    return attachment;
}

void control_release(struct mount *mount, const void *handle)
{
    GHashTable *attachments = mount->control->attachments;
    g_autofree struct attachment *attachment = NULL;
    if (!g_hash_table_size(attachments) ||
        !g_hash_table_steal_extended(attachments, handle, NULL, (void **)&attachment))
        return;
    end_transaction(mount, attachment, false);
    tickets_end(mount, attachment);
}

struct control *control_create(void)
{
    struct control *control = g_new0(struct control, 1);
    control->attachments = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    control->tickets = tickets_create();
    control->noreplace = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    randombytes_buf(control->seal_key, sizeof control->seal_key);
    return control;
}

void control_destroy(struct control *control)
{
    g_hash_table_unref(control->attachments);
    g_hash_table_unref(control->tickets);
    g_hash_table_unref(control->noreplace);
    g_free(control);
}
