#include "metaserver/access/rules.h"

#include <errno.h>
#include <stddef.h>
#include <unistd.h>

#include "format/bulk.h"
#include "format/chunk.h"
#include "format/content.h"
#include "format/fetch.h"
#include "format/inode.h"
#include "format/membership.h"
#include "format/namespace.h"
#include "format/replication.h"
#include "format/room.h"
#include "format/session.h"
#include "format/trees.h"

#define ASK_TIMEOUT_NS SECONDS(5)

int rule_check_subject(const struct visit *visit, struct subject subject, int needs)
{
    if (visit->key.tree && !inode_in_tree(subject.inode, visit->key.tree))
        return -EACCES;
    return !visit->key.squash_root || squash_allows(subject, needs) ? 0 : -EACCES;
}

/* ---- Asking the partition of an inode ---- */

/* Gives -ERR_OVERLOADED, after which the caller sends its request again, if there is no answer. */
static int ask(const struct visit *visit, const struct rpc_method *method, uint64_t ino,
               const void *body, rpc_reply *reply)
{
    struct routed_request request = {method, id_partition(ino), body, .timeout_ns = ASK_TIMEOUT_NS,
                                     .snapshot = visit->snapshot};
    int error = router_call(visit->engine->router, &request, reply);
    return error && error != -ESTALE && !reply->answered ? -ERR_OVERLOADED : error;
}

/* The subject lives in the reply. */
static int ask_subject(const struct visit *visit, uint64_t ino, rpc_reply *reply,
                       struct subject *out)
{
    Pb__GetXattrsRequest question = PB__GET_XATTRS_REQUEST__INIT;
    question.ino = ino;
    int error = ask(visit, &method_getxattrs, ino, &question, reply);
    if (error)
        return error;
    const Pb__GetXattrsReply *answer = reply->body;
    *out = (struct subject){answer->attr ? answer->attr->inode : NULL, answer->xattrs};
    return out->inode ? 0 : -EPROTO;
}

static int check_inode(const struct visit *visit, uint64_t ino, int needs)
{
    if (!visit->key.tree && !visit->key.squash_root)
        return 0;
    g_auto(rpc_reply) reply = {0};
    struct subject subject;
    return ask_subject(visit, ino, &reply, &subject) ?: rule_check_subject(visit, subject, needs);
}

/* May the name be removed or replaced, if its directory is sticky? */
static int check_sticky(const struct visit *visit, uint64_t directory, ProtobufCBinaryData name)
{
    if (!visit->key.squash_root)
        return 0;
    g_auto(rpc_reply) reply = {0};
    struct subject subject;
    int error = ask_subject(visit, directory, &reply, &subject);
    if (error || !squash_heeds_sticky(subject.inode))
        return error;

    Pb__LookupRequest question = PB__LOOKUP_REQUEST__INIT;
    question.directory = directory;
    question.name = name;
    error = ask(visit, &method_lookup, directory, &question, &reply);
    const Pb__Dirent *entry = error ? NULL : ((Pb__LookupReply *)reply.body)->entry;
    if (!entry || !entry->ino)
        return error;
    error = ask_subject(visit, entry->ino, &reply, &subject);
    return error || subject.inode->uid ? error : -EPERM;
}

/* Leaves a refusal to the guard, so that a repeat of a change gets its first answer. */
static int object(const struct visit *visit, int error)
{
    visit->call->objection = error;
    return error == -ERR_OVERLOADED ? error : 0;
}

/* ---- What the gate checks ---- */

static int ahead_of_link(const struct visit *visit)
{
    const Pb__LinkRequest *request = visit->body;
    return object(visit, check_inode(visit, request->ino, R_OK | W_OK));
}

static int ahead_of_remove(const struct visit *visit)
{
    const Pb__RemoveRequest *request = visit->body;
    return object(visit, check_sticky(visit, request->directory, request->name));
}

static int ahead_of_rename(const struct visit *visit)
{
    const Pb__RenameRequest *request = visit->body;
    int error = request->to_directory == request->from_directory
                    ? 0
                    : check_inode(visit, request->to_directory, W_OK | X_OK);
    if (!error)
        error = check_sticky(visit, request->from_directory, request->from_name);
    if (!error)
        error = check_sticky(visit, request->to_directory, request->to_name);
    return object(visit, error);
}

/* A request joins the file's queue before its op runs. Giving up all locks is always allowed. */
static int ahead_of_set_locks(const struct visit *visit)
{
    const Pb__SetLocksRequest *request = visit->body;
    size_t count = request->set ? request->set->n_ranges : 0;
    if (!count && !request->ticket)
        return 0;
    bool exclusive = request->awaited && request->awaited->exclusive;
    for (size_t i = 0; i < count; i++)
        exclusive |= request->set->ranges[i]->exclusive;
    struct visit then = *visit;
    then.snapshot = request->set ? request->set->snapshot : 0;
    return exclusive && visit->key.read_only ? -EROFS : check_inode(&then, request->ino, R_OK);
}

static int ahead_of_settle_file(const struct visit *visit)
{
    const Pb__SettleFileRequest *request = visit->body;
    return request->whole_partition ? 0 : check_inode(visit, request->ino, 0);
}

/* The server walks with its own rights. A client that is refused walks by itself. */
static int ahead_of_fetch(const struct visit *visit)
{
    return visit->key.tree || visit->key.squash_root ? -EACCES : 0;
}

static int ahead_of_share(const struct visit *visit)
{
    const Pb__ShareRequest *request = visit->body;
    struct visit then = *visit;
    int error = request->n_sources > SHARE_SOURCES_MAX ? -EINVAL : 0;
    for (size_t i = 0; i < request->n_sources && !error; i++) {
        const Pb__ShareSource *source = request->sources[i];
        if (i && source->ino == request->sources[i - 1]->ino && source->snapshot == then.snapshot)
            continue;
        then.snapshot = source->snapshot;
        error = check_inode(&then, source->ino, R_OK);
    }
    return object(visit, error);
}

static void note_inode(GHashTable *inodes, uint64_t *ino)
{
    if (*ino)
        g_hash_table_add(inodes, ino);
}

/* What root may do cannot be told from a net effect. An inode never leaves a tree. */
static int ahead_of_transact(const struct visit *visit)
{
    const Pb__TransactRequest *request = visit->body;
    if (visit->key.squash_root)
        return -EACCES;
    g_autoptr(GHashTable) inodes = g_hash_table_new(hash_number, g_int64_equal);
    for (size_t i = 0; i < request->n_checks; i++)
        note_inode(inodes, &request->checks[i]->ino);
    for (size_t i = 0; i < request->n_names; i++) {
        note_inode(inodes, &request->names[i]->directory);
        if (request->names[i]->new_entry)
            note_inode(inodes, &request->names[i]->new_entry->ino);
    }
    for (size_t i = 0; i < request->n_edits; i++) {
        note_inode(inodes, &request->edits[i]->ino);
        note_inode(inodes, &request->edits[i]->draft);
    }
    for (size_t i = 0; i < request->n_attrs; i++)
        note_inode(inodes, &request->attrs[i]->ino);
    for (size_t i = 0; i < request->n_xattrs; i++)
        note_inode(inodes, &request->xattrs[i]->ino);
    int error = g_hash_table_size(inodes) > TRANSACTION_ITEMS_MAX ? -E2BIG : 0;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, inodes);
    for (void *ino; !error && g_hash_table_iter_next(&iterator, &ino, NULL);)
        error = check_inode(visit, *(uint64_t *)ino, 0);
    return object(visit, error);
}

/* It sets owners and modes as it likes. A client that is refused makes its files one by one. */
static int ahead_of_bulk(const struct visit *visit)
{
    return visit->key.squash_root ? -EACCES : 0;
}

/* For what only an owner may do. Gives the inode's parent. */
static int check_owned(const struct visit *visit, uint64_t ino, uint64_t *parent)
{
    g_auto(rpc_reply) reply = {0};
    struct subject subject;
    int error = ask_subject(visit, ino, &reply, &subject) ?: rule_check_subject(visit, subject, 0);
    if (error)
        return error;
    *parent = subject.inode->parent;
    return visit->key.squash_root && !subject.inode->uid ? -EPERM : 0;
}

int rule_check_owner(const struct visit *visit, uint64_t ino)
{
    uint64_t parent;
    return object(visit, check_owned(visit, ino, &parent));
}

static int ahead_of_snapshots(const struct visit *visit)
{
    uint64_t tree = ((const Pb__InodeId *)visit->body)->ino;
    return check_inode(visit, tree ? tree : ROOT_INO, 0);
}

static int ahead_of_expire(const struct visit *visit)
{
    uint64_t parent = 0;
    int error = check_owned(visit, ((const Pb__ExpireRequest *)visit->body)->ino, &parent);
    return object(visit, error ?: check_inode(visit, parent, W_OK | X_OK));
}

/* The servers act with the rights that the request names, so those must not be root's. */
static int ahead_of_revert(const struct visit *visit)
{
    const Pb__Revert *request = visit->body;
    const Pb__Expirer *caller = request->caller;
    if (visit->key.squash_root && caller) {
        bool is_root =
            !caller->uid || !caller->gid || (caller->powers && caller->powers->capabilities);
        for (size_t i = 0; i < caller->n_groups; i++)
            is_root |= !caller->groups[i];
        if (is_root)
            return -EPERM;
    }
    return rule_check_owner(visit, request->tree);
}

/* A key for a subtree learns only of the quotas that hold in it. */
static int ahead_of_usage(const struct visit *visit)
{
    const Pb__UsageRequest *request = visit->body;
    if (!visit->key.tree || !request->n_trees)
        return visit->key.tree ? -EACCES : 0;
    g_auto(rpc_reply) reply = {0};
    struct subject subject;
    int error = ask_subject(visit, request->trees[request->n_trees - 1], &reply, &subject)
                    ?: rule_check_subject(visit, subject, 0);
    return error || inode_has_trees(subject.inode, request->trees, request->n_trees) ? error
                                                                                     : -EACCES;
}

/* ---- The table ---- */

#define INODE(type, field) .inode_at = offsetof(Pb__##type, field)
#define OWNED(type, field) .owned_at = offsetof(Pb__##type, field)
#define CLIENT(type) .client_at = offsetof(Pb__##type, client)

static const struct rule rules[] = {
    {&method_lookup, INODE(LookupRequest, directory), .needs = X_OK, .squash = squash_lookup},
    {&method_getattr, INODE(GetAttrRequest, ino), .squash = squash_getattr},
    {&method_list, INODE(ListRequest, directory), .needs = R_OK, .squash = squash_list},
    {&method_getxattrs, INODE(GetXattrsRequest, ino)},
    {&method_extents, INODE(ExtentsRequest, ino), .needs = R_OK},
    {&method_settle_file, .ahead = ahead_of_settle_file},
    {&method_fetch, .ahead = ahead_of_fetch},

    {&method_create, .changes = true, INODE(CreateRequest, directory), .needs = W_OK | X_OK,
     .squash = squash_create},
    {&method_link, .changes = true, INODE(LinkRequest, directory), .needs = W_OK | X_OK,
     .ahead = ahead_of_link},
    {&method_remove, .changes = true, INODE(RemoveRequest, directory), .needs = W_OK | X_OK,
     .ahead = ahead_of_remove},
    {&method_rename, .changes = true, INODE(RenameRequest, from_directory), .needs = W_OK | X_OK,
     .ahead = ahead_of_rename},
    {&method_setattr, .changes = true, INODE(SetAttrRequest, ino), .squash = squash_setattr},
    {&method_setxattr, .changes = true, INODE(SetXattrRequest, ino), .squash = squash_setxattr},
    {&method_commit, .changes = true, INODE(CommitRequest, ino), .squash = squash_commit},
    {&method_fallocate, .changes = true, INODE(FallocateRequest, ino), .squash = squash_write},

    {&method_share, .changes = true, INODE(ShareRequest, ino), .squash = squash_write,
     .ahead = ahead_of_share},
    {&method_transact, .changes = true, .ahead = ahead_of_transact},
    {&method_lot, .changes = true, .ahead = ahead_of_bulk},
    {&method_fill, .changes = true, INODE(FillRequest, directory), .ahead = ahead_of_bulk},

    {&method_totals, INODE(InodeId, ino)},
    {&method_usage, .ahead = ahead_of_usage},
    {&method_snapshots, .ahead = ahead_of_snapshots},
    {&method_create_tree, .changes = true, OWNED(InodeId, ino)},
    {&method_take_snapshot, .changes = true, OWNED(Snapshot, tree)},
    {&method_delete_snapshot, .changes = true, OWNED(Snapshot, tree)},
    {&method_revert, .changes = true, .ahead = ahead_of_revert},
    {&method_set_schedule, .changes = true, OWNED(Schedule, tree)},
    {&method_expire, .changes = true, .ahead = ahead_of_expire},

    /* These touch only what belongs to the route's client. */
    {&method_allocate, .changes = true},
    {&method_seal, .changes = true},
    {&method_cancel},

    {&method_heartbeat, CLIENT(HeartbeatRequest)},
    {&method_room, .changes = true, CLIENT(RoomRequest)},
    {&method_recalled, CLIENT(Recalled)},
    {&method_goodbye, CLIENT(ClientId)},
    {&method_set_locks, .ahead = ahead_of_set_locks},
    {&method_test_locks, INODE(TestLocksRequest, ino)},
    {&method_withdraw_ticket, CLIENT(LockTicket)},

    /* These tell of the cluster, and of no file. */
    {&method_get_map},
    {&method_joined},
    {&method_describe_member},
    {&method_replication_status},
    {&method_data_health},
    {&method_cell_space},
    {&method_cell_status},
};

const struct rule *rule_of(const struct rpc_method *method)
{
    for (size_t i = 0; i < G_N_ELEMENTS(rules); i++)
        if (rules[i].method == method)
            return &rules[i];
    return NULL;
}
