/* A reconciler's calls, and its work on a single inode. */
#include <unistd.h>

#include "format/namespace.h"
#include "metaserver/namespace/acl.h"
#include "metaserver/trees/reconcile.h"

#define CALL_TIMEOUT_NS SECONDS(30)
#define SHARE_PAUSE_NS MILLISECONDS(500)
#define SHARE_TRIES_MAX 120

int reconcile_ask(struct reconciler *reconciler, enum side side, const struct rpc_method *method,
                  uint64_t ino, const void *body, void *out)
{
    if (term_of(reconciler->engine, CATALOG_PARTITION)->number != reconciler->term)
        return -ERR_NOT_PRIMARY;
    struct routed_request request = {
        .method = method,
        .partition = id_partition(ino),
        .body = body,
        .timeout_ns = CALL_TIMEOUT_NS,
        .uid = reconciler->who.uid,
        .gid = reconciler->who.gid,
        .snapshot = side == SIDE_SNAPSHOT ? reconciler->revert->generation : 0,
        .pass = reconciler->pass,
    };
    g_auto(rpc_reply) reply = {0};
    int error = router_call(reconciler->engine->router, &request, &reply);
    if (!error && out)
        *(void **)out = g_steal_pointer(&reply.body);
    return error;
}

int reconcile_change(struct reconciler *reconciler, const struct rpc_method *method, uint64_t ino,
                     const void *body)
{
    return reconciler->dry_run ? 0 : reconcile_ask(reconciler, SIDE_LIVE, method, ino, body, NULL);
}

int reconcile_get(struct reconciler *reconciler, enum side side, uint64_t ino, Pb__Inode **out)
{
    Pb__GetAttrRequest request = PB__GET_ATTR_REQUEST__INIT;
    request.ino = ino;
    autofree_message(Pb__Attr) attr = NULL;
    int error = reconcile_ask(reconciler, side, &method_getattr, ino, &request, &attr);
    if (error || !attr->inode)
        return error ? error : -EPROTO;
    *out = g_steal_pointer(&attr->inode);
    return 0;
}

/* Leaves *out NULL if there are none. */
static int get_xattrs(struct reconciler *reconciler, enum side side, const Pb__Inode *inode,
                      Pb__Xattrs **out)
{
    if (!inode->xattr_count)
        return 0;
    Pb__GetXattrsRequest request = PB__GET_XATTRS_REQUEST__INIT;
    request.ino = inode->ino;
    autofree_message(Pb__GetXattrsReply) reply = NULL;
    int error = reconcile_ask(reconciler, side, &method_getxattrs, inode->ino, &request, &reply);
    if (!error)
        *out = g_steal_pointer(&reply->xattrs);
    return error;
}

int reconcile_access(struct reconciler *reconciler, enum side side, const Pb__Inode *inode,
                     int mask)
{
    if (!reconciler->dry_run || inode->uid == reconciler->who.uid ||
        rights_plainly_allow(&reconciler->who, inode, mask))
        return 0;
    autofree_message(Pb__Xattrs) xattrs = NULL;
    int error = get_xattrs(reconciler, side, inode, &xattrs);
    return error || rights_allow(&reconciler->who, inode, xattrs, mask) ? error : -EACCES;
}

static void count_for(struct reconciler *reconciler, Pb__Account__Kind kind, uint64_t id,
                      const Pb__Inode *inode, int sign)
{
    Pb__Account *account = accounts_find_or_add(reconciler->growth, kind, id);
    account->bytes += sign * (int64_t)inode->stored_bytes;
    account->files += sign;
}

void reconcile_count(struct reconciler *reconciler, const Pb__Inode *inode, int sign)
{
    count_for(reconciler, PB__ACCOUNT__KIND__USER, inode->uid, inode, sign);
    count_for(reconciler, PB__ACCOUNT__KIND__GROUP, inode->gid, inode, sign);
    count_for(reconciler, PB__ACCOUNT__KIND__TREE, ROOT_INO, inode, sign);
    for (size_t i = 0; i < inode->n_trees; i++)
        count_for(reconciler, PB__ACCOUNT__KIND__TREE, inode->trees[i], inode, sign);
}

/* ---- Attributes ---- */

static bool has_prefix(ProtobufCBinaryData name, const char *prefix)
{
    return name.len >= strlen(prefix) && memcmp(name.data, prefix, strlen(prefix)) == 0;
}

/* Sets those of `these` that `others` lacks or has otherwise; or removes those that it lacks. */
static int send_xattrs(struct reconciler *reconciler, uint64_t ino, const Pb__Xattrs *these,
                       const Pb__Xattrs *others, bool remove, bool *changed)
{
    int error = 0;
    for (size_t i = 0; these && i < these->n_items && !error; i++) {
        const Pb__Xattr *xattr = these->items[i],
                        *other = others ? xattr_find(others, span_of_field(xattr->name)) : NULL;
        if (other &&
            (remove || span_equal(span_of_field(xattr->value), span_of_field(other->value))))
            continue;
        if ((has_prefix(xattr->name, "trusted.") || has_prefix(xattr->name, "security.")) &&
            !rights_capable(&reconciler->who, CAP_SYS_ADMIN))
            continue;
        Pb__SetXattrRequest request = PB__SET_XATTR_REQUEST__INIT;
        request.ino = ino;
        request.name = xattr->name;
        request.value = xattr->value;
        request.remove = remove;
        *changed = true;
        error = reconcile_change(reconciler, &method_setxattr, ino, &request);
    }
    return error;
}

static int conform_xattrs(struct reconciler *reconciler, const Pb__Inode *live,
                          const Pb__Inode *old, bool *changed)
{
    if (live->ino == old->ino && live->xattr_version == old->xattr_version)
        return 0;
    autofree_message(Pb__Xattrs) have = NULL;
    autofree_message(Pb__Xattrs) want = NULL;
    int error = get_xattrs(reconciler, SIDE_LIVE, live, &have);
    if (!error)
        error = get_xattrs(reconciler, SIDE_SNAPSHOT, old, &want);
    if (!error)
        error = send_xattrs(reconciler, live->ino, have, want, true, changed);
    return error ? error : send_xattrs(reconciler, live->ino, want, have, false, changed);
}

/* An owner or group that the caller may not give is left out, with its set-id bit. */
static Pb__Inode within_rights(const struct client_credentials *who, const Pb__Inode *live,
                               const Pb__Inode *old)
{
    bool gives = rights_capable_over(who, live->uid, live->gid, CAP_CHOWN) &&
                 rights_capable_over(who, old->uid, old->gid, CAP_CHOWN);
    Pb__Inode goal = *live;
    goal.uid = gives ? old->uid : live->uid;
    goal.gid = gives || rights_in_group(who, old->gid) ? old->gid : live->gid;
    goal.mode = old->mode;
    if (goal.uid != old->uid)
        goal.mode &= ~(uint32_t)S_ISUID;
    if (goal.gid != old->gid || (!S_ISDIR(goal.mode) && !(live->mode & S_ISGID) &&
                                 !rights_keep_setgid(who, goal.uid, goal.gid)))
        goal.mode &= ~(uint32_t)S_ISGID;
    return goal;
}

int reconcile_conform(struct reconciler *reconciler, const Pb__Inode *live, const Pb__Inode *old,
                      bool may)
{
    Pb__Inode goal = within_rights(&reconciler->who, live, old);
    bool changed = goal.mode != live->mode || goal.uid != live->uid || goal.gid != live->gid;
    int error = conform_xattrs(reconciler, live, old, &changed);
    if (error ||
        (!changed && live->mtime_sec == old->mtime_sec && live->mtime_nsec == old->mtime_nsec))
        return error;
    bool owns = rights_check(&reconciler->who, live, NEED_OWNER) == 0 &&
                rights_check(&reconciler->who, &goal, NEED_OWNER) == 0;
    if (!owns && !changed) /* the times alone are not worth a refusal */
        return 0;
    if (reconciler->dry_run && (!owns || !may))
        return -EPERM;
    reconcile_count(reconciler, live, -1);
    reconcile_count(reconciler, &goal, 1);

    Pb__Time atime = {PROTOBUF_C_MESSAGE_INIT(&pb__time__descriptor), old->atime_sec,
                      old->atime_nsec};
    Pb__Time mtime = {PROTOBUF_C_MESSAGE_INIT(&pb__time__descriptor), old->mtime_sec,
                      old->mtime_nsec};
    Pb__SetAttrRequest request = PB__SET_ATTR_REQUEST__INIT;
    request.ino = live->ino;
    request.set_mode = request.set_uid = request.set_gid = true;
    request.mode = goal.mode;
    request.uid = goal.uid;
    request.gid = goal.gid;
    request.atime = &atime;
    request.mtime = &mtime;
    return reconcile_change(reconciler, &method_setattr, live->ino, &request);
}

/* ---- Making ---- */

/* A slice that has lost its record is asked for again and again, so that must end. */
static int share_content(struct reconciler *reconciler, uint64_t ino, const Pb__Inode *old)
{
    Pb__ShareSource source = PB__SHARE_SOURCE__INIT, *sources = &source;
    source.ino = old->ino;
    source.snapshot = reconciler->revert->generation;
    Pb__ShareRequest request = PB__SHARE_REQUEST__INIT;
    request.ino = ino;
    request.sources = &sources;
    request.n_sources = 1;
    for (int tries = 0; source.offset < old->size;) {
        request.offset = source.offset;
        source.size = old->size - source.offset;
        autofree_message(Pb__ShareReply) reply = NULL;
        int error = reconcile_ask(reconciler, SIDE_LIVE, &method_share, ino, &request, &reply);
        if (error == -EAGAIN || error == -ERR_UNFINISHED)
            error = ++tries < SHARE_TRIES_MAX ? fiber_sleep(reconciler->engine->env, SHARE_PAUSE_NS)
                                              : -EIO;
        else if (!error && !reply->done_bytes)
            error = -EIO;
        if (error)
            return error;
        source.offset += reply ? reply->done_bytes : 0;
    }
    return 0;
}

static int create(struct reconciler *reconciler, uint64_t directory, ProtobufCBinaryData name,
                  const Pb__Inode *old, Pb__Inode **out)
{
    Pb__CreateRequest request = PB__CREATE_REQUEST__INIT;
    request.directory = directory;
    request.name = name;
    request.mode = (old->mode & S_IFMT) | S_IRWXU;
    request.rdev = old->rdev;
    request.target = old->target;
    autofree_message(Pb__ChangeReply) reply = NULL;
    int error = reconcile_ask(reconciler, SIDE_LIVE, &method_create, directory, &request, &reply);
    for (size_t i = 0; !error && reply->n_entries && i < reply->n_attrs; i++) {
        if (reply->attrs[i]->inode && reply->attrs[i]->inode->ino == reply->entries[0]->ino) {
            *out = g_steal_pointer(&reply->attrs[i]->inode);
            return 0;
        }
    }
    return error ? error : -EPROTO;
}

static int rehearse_making(struct reconciler *reconciler, const struct tree_list *trees,
                           const Pb__Inode *old)
{
    if ((S_ISCHR(old->mode) || S_ISBLK(old->mode)) && !rights_capable(&reconciler->who, CAP_MKNOD))
        return -EPERM;
    const Pb__Inode made = {.mode = (old->mode & S_IFMT) | S_IRWXU,
                            .uid = reconciler->who.uid,
                            .gid = reconciler->who.gid,
                            .stored_bytes = old->stored_bytes,
                            .trees = (uint64_t *)trees->at,
                            .n_trees = trees->count};
    reconcile_count(reconciler, &made, 1);
    int error = S_ISREG(old->mode) ? reconcile_access(reconciler, SIDE_SNAPSHOT, old, R_OK) : 0;
    return error ? error : reconcile_conform(reconciler, &made, old, true);
}

int reconcile_make(struct reconciler *reconciler, uint64_t directory, const struct tree_list *trees,
                   ProtobufCBinaryData name, const Pb__Inode *old, uint64_t *ino)
{
    *ino = 0;
    if (reconciler->dry_run)
        return rehearse_making(reconciler, trees, old);
    autofree_message(Pb__Inode) made = NULL;
    int error = create(reconciler, directory, name, old, &made);
    if (error)
        return error;
    *ino = made->ino;
    if (made->copies != old->copies || made->lazy != old->lazy) {
        Pb__SetAttrRequest request = PB__SET_ATTR_REQUEST__INIT;
        request.ino = made->ino;
        request.set_copies = true;
        request.copies = old->copies;
        request.lazy = old->lazy;
        error = reconcile_change(reconciler, &method_setattr, made->ino, &request);
    }
    if (!error && S_ISREG(old->mode))
        error = share_content(reconciler, made->ino, old);
    made->mtime_nsec = UINT32_MAX; /* sharing has changed it */
    return error || S_ISDIR(old->mode) ? error : reconcile_conform(reconciler, made, old, true);
}
