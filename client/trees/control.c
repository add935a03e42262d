/* Who may do what with trees, for a mount's programs and for librfs alike. */
#include <unistd.h>

#include "client/file/files.h"
#include "client/rights.h"
#include "client/session/session.h"
#include "client/trees/trees.h"
#include "format/inode.h"
#include "format/limits.h"

/* So that a reply fits in one ioctl. */
#define PAGE_ACCOUNTS 200
#define PAGE_SNAPSHOTS 32

struct control {
    struct client *client;
    const struct client_credentials *who;
    const Pb__Inode *inode;
    const Pb__ControlRequest *request;
    Pb__ControlReply reply;
    void *borrowed; /* a message that the reply points into, or NULL */
};

static int check_tree(const struct control *control)
{
    return control->inode->tree == control->inode->ino ? 0 : -ENOTBLK;
}

static int create_tree(struct control *control)
{
    return S_ISDIR(control->inode->mode) ? client_tree_create(control->client, control->inode->ino)
                                         : -ENOTDIR;
}

static int tell_totals(struct control *control)
{
    Pb__InodeId request = PB__INODE_ID__INIT;
    request.ino = control->inode->ino;
    int error = trees_call(control->client, &method_totals, id_partition(request.ino), &request,
                           &control->borrowed);
    control->reply.totals = control->borrowed;
    return error;
}

/* ---- Quotas ---- */

static int count_usage(struct control *control)
{
    Pb__UsageRequest all = PB__USAGE_REQUEST__INIT;
    return trees_call(control->client, &method_usage, CATALOG_PARTITION, &all, &control->borrowed);
}

/* The count makes every server hold to it. */
static int set_quota(struct control *control)
{
    const Pb__SetQuotaRequest *wanted = control->request->quota;
    if (!wanted || !wanted->account)
        return -EINVAL;
    Pb__SetQuotaRequest request = *wanted;
    Pb__Account account = *wanted->account;
    request.account = &account;
    int error = account.kind == PB__ACCOUNT__KIND__TREE ? check_tree(control) : 0;
    if (account.kind == PB__ACCOUNT__KIND__TREE)
        account.id = control->inode->ino;
    if (!error)
        error = trees_call(control->client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
    if (!error)
        error = count_usage(control);
    session_forget_space(control->client);
    return error;
}

static bool may_see(const struct control *control, const Pb__Account *account)
{
    const struct client_credentials *who = control->who;
    if (rights_capable(who, CAP_SYS_ADMIN))
        return true;
    if (account->kind == PB__ACCOUNT__KIND__TREE)
        return inode_in_tree(control->inode, account->id);
    if (account->kind == PB__ACCOUNT__KIND__USER)
        return account->id == who->uid;
    return account->id <= UINT32_MAX && rights_in_group(who, (uint32_t)account->id);
}

static int tell_usage(struct control *control)
{
    int error = count_usage(control);
    if (error)
        return error;
    Pb__Accounts *all = control->borrowed;
    size_t shown = 0;
    for (size_t i = 0; i < all->n_accounts; i++) {
        Pb__Account *account = all->accounts[i];
        if (may_see(control, account)) { /* swapped, so that all are freed */
            all->accounts[i] = all->accounts[shown];
            all->accounts[shown++] = account;
        }
    }
    size_t skip = MIN(control->request->skip, shown);
    control->reply.accounts = skip < shown ? all->accounts + skip : NULL;
    control->reply.n_accounts = MIN(shown - skip, PAGE_ACCOUNTS);
    control->reply.more = skip + PAGE_ACCOUNTS < shown;
    return 0;
}

/* From the top of what this client sees. */
static int name_path(struct control *control, uint64_t ino)
{
    g_autoptr(GString) path = g_string_new(NULL);
    while (ino != client_root(control->client)) {
        g_auto(inode_view) view = {0};
        int error = ino != ROOT_INO ? session_inode(control->client, ino, false, &view) : -ESTALE;
        if (error || !view.inode->nlink || path->len > WALK_BYTES_MAX)
            return error && error != -ESTALE ? error : -ENOENT;
        g_string_prepend_len(path, (const char *)view.inode->name.data,
                             (gssize)view.inode->name.len);
        g_string_prepend_c(path, '/');
        ino = view.inode->parent;
    }
    Pb__ControlReply named = PB__CONTROL_REPLY__INIT;
    named.name = field_of_span(path->len ? span_of(path->str, path->len) : span_of_text("/"));
    control->borrowed = message_copy(&named);
    control->reply.name = ((Pb__ControlReply *)control->borrowed)->name;
    return 0;
}

static int tell_path(struct control *control)
{
    uint64_t tree = control->request->number;
    return rights_capable(control->who, CAP_SYS_ADMIN) || inode_in_tree(control->inode, tree)
               ? name_path(control, tree)
               : -EPERM;
}

/* ---- Snapshots ---- */

static int take_snapshot(struct control *control)
{
    return snapshot_take(control->client, control->inode->ino,
                         span_of_field(control->request->name), false, NULL);
}

static int delete_snapshot(struct control *control)
{
    int error = snapshot_delete(control->client, control->inode->ino,
                                span_of_field(control->request->name), false);
    return error == -EPERM ? -EBUSY : error;
}

static int revert(struct control *control)
{
    int error = snapshot_revert(control->client, control->who, control->inode->ino,
                                span_of_field(control->request->name),
                                span_of_field(control->request->keep_as), &control->reply.revert);
    if ((control->borrowed = control->reply.revert)) /* which may not fit an ioctl */
        g_clear_pointer(&control->reply.revert->caller, message_free);
    session_forget_space(control->client);
    return error;
}

static int list_snapshots(struct control *control)
{
    Pb__SnapshotList *list;
    int error = snapshots_list(control->client, control->inode->ino, &list);
    if (error)
        return error;
    control->borrowed = list;
    size_t skip = 0;
    while (skip < list->n_snapshots && list->snapshots[skip]->generation <= control->request->skip)
        skip++;
    control->reply.snapshots = skip < list->n_snapshots ? list->snapshots + skip : NULL;
    control->reply.n_snapshots = MIN(list->n_snapshots - skip, PAGE_SNAPSHOTS);
    control->reply.more = skip + PAGE_SNAPSHOTS < list->n_snapshots;
    control->reply.schedules = list->schedules;
    control->reply.n_schedules = control->request->skip ? 0 : MIN(list->n_schedules, PAGE_ACCOUNTS);
    return 0;
}

static int set_schedule(struct control *control)
{
    Pb__Schedule schedule = PB__SCHEDULE__INIT;
    schedule.tree = control->inode->ino;
    schedule.every_sec = control->request->number;
    schedule.keep = control->request->keep;
    return trees_call(control->client, &method_set_schedule, CATALOG_PARTITION, &schedule, NULL);
}

/* ---- Expiry: for an owner who could remove it ---- */

/* A mount may show a directory that lies below a closed one. Gives the first such, or 0. */
static int find_reach(const struct control *control, uint64_t *out)
{
    for (*out = control->inode->parent; *out != client_root(control->client);) {
        g_auto(inode_view) view = {0};
        int error = session_inode(control->client, *out, false, &view);
        if (error || !view.inode->nlink)
            return error ? error : -ENOENT;
        error = client_access(control->client, control->who, view.inode->parent, X_OK);
        if (error)
            return error == -EACCES ? 0 : error;
        *out = view.inode->parent;
    }
    *out = 0;
    return 0;
}

static int set_expiry(struct control *control)
{
    const Pb__Inode *inode = control->inode;
    const struct client_credentials *who = control->who;
    if (inode->ino == client_root(control->client) || !inode->nlink)
        return inode->nlink ? -EBUSY : -ENOENT;
    Pb__Expirer expirer = PB__EXPIRER__INIT;
    expirer.groups = (uint32_t *)who->groups;
    expirer.n_groups = who->group_count;
    expirer.powers = (Pb__Powers *)who->powers;
    int error = client_access(control->client, who, inode->parent, W_OK | X_OK);
    if (error || (error = find_reach(control, &expirer.reach)))
        return error;
    Pb__ExpireRequest body = PB__EXPIRE_REQUEST__INIT;
    body.ino = inode->ino;
    body.after_sec = control->request->number;
    body.expirer = &expirer;
    struct routed_request request = {
        .method = &method_expire,
        .partition = id_partition(inode->ino),
        .body = &body,
        .timeout_ns = control->client->config->call_timeout_ns,
        .uid = control->who->uid,
        .gid = control->who->gid,
    };
    return router_call(control->client->router, &request, NULL);
}

/* Of a file with several names, it is not known which the caller means. */
static int tell_expiry_above(struct control *control)
{
    const Pb__Inode *inode = control->inode;
    if (!S_ISDIR(inode->mode) && inode->nlink != 1)
        return 0;
    uint64_t first = 0;
    int64_t *first_sec = &control->reply.above_expires_sec;
    for (uint64_t at = inode->ino, above = inode->parent;
         above && at != client_root(control->client);) {
        g_auto(inode_view) view = {0};
        int error = session_inode(control->client, at = above, false, &view);
        if (error) /* A file in a key's tree may have its name outside. */
            return error == -EACCES ? 0 : error;
        if (view.inode->expires_sec && (!first || view.inode->expires_sec < *first_sec)) {
            first = at;
            *first_sec = view.inode->expires_sec;
        }
        above = view.inode->parent;
    }
    return first ? name_path(control, first) : 0;
}

static int describe_inode(struct control *control)
{
    control->reply.number = control->inode->tree;
    control->reply.is_tree = !check_tree(control);
    control->reply.expires_sec = control->inode->expires_sec;
    control->reply.expiry_stop = control->inode->expiry_stop;
    return 0;
}

static int describe(struct control *control)
{
    return describe_inode(control) ?: tell_expiry_above(control);
}

/* ---- Who may do what ---- */

static const struct verb {
    int (*run)(struct control *control);
    enum need need;
    bool on_a_tree;
} verbs[] = {
    [PB__CONTROL_REQUEST__VERB__DESCRIBE] = {describe, NEED_NOTHING},
    [PB__CONTROL_REQUEST__VERB__CREATE_TREE] = {create_tree, NEED_OWNER},
    [PB__CONTROL_REQUEST__VERB__TOTALS] = {tell_totals, NEED_NOTHING},
    [PB__CONTROL_REQUEST__VERB__SET_QUOTA] = {set_quota, NEED_ADMIN},
    [PB__CONTROL_REQUEST__VERB__USAGE] = {tell_usage, NEED_NOTHING},
    [PB__CONTROL_REQUEST__VERB__TAKE_SNAPSHOT] = {take_snapshot, NEED_OWNER, .on_a_tree = true},
    [PB__CONTROL_REQUEST__VERB__DELETE_SNAPSHOT] = {delete_snapshot, NEED_OWNER, .on_a_tree = true},
    [PB__CONTROL_REQUEST__VERB__LIST_SNAPSHOTS] = {list_snapshots, NEED_NOTHING, .on_a_tree = true},
    [PB__CONTROL_REQUEST__VERB__REVERT] = {revert, NEED_OWNER, .on_a_tree = true},
    [PB__CONTROL_REQUEST__VERB__SET_SCHEDULE] = {set_schedule, NEED_OWNER, .on_a_tree = true},
    [PB__CONTROL_REQUEST__VERB__EXPIRE] = {set_expiry, NEED_OWNER},
    [PB__CONTROL_REQUEST__VERB__PATH_OF_TREE] = {tell_path, NEED_NOTHING},
};

static int carry_out(const struct verb *verb, struct client *client,
                     const struct client_credentials *who, uint64_t ino,
                     const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    autofree_message(Pb__Inode) inode = NULL;
    int error = files_flush_inode(client->files, ino);
    if (error || (error = trees_get_inode(client, ino, &inode)))
        return error;
    struct control control = {client, who, inode, request, PB__CONTROL_REPLY__INIT};
    error = verb->on_a_tree ? check_tree(&control) : 0;
    if (!error && !(error = rights_check(who, inode, verb->need)))
        error = verb->run(&control);
    if (!error)
        *out = message_copy(&control.reply);
    message_free(control.borrowed);
    return error;
}

int trees_control_live(struct client *client, const struct client_credentials *who, uint64_t ino,
                       const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    size_t number = request->verb;
    if (number >= G_N_ELEMENTS(verbs) || !verbs[number].run)
        return -EOPNOTSUPP;
    return carry_out(&verbs[number], client, who, ino, request, out);
}

int trees_control_snapshot(struct client *client, const struct client_credentials *who,
                           uint64_t ino, const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    if (request->verb != PB__CONTROL_REQUEST__VERB__DESCRIBE)
        return -EOPNOTSUPP;
    return carry_out(&(struct verb){describe_inode, NEED_NOTHING}, client, who, ino, request, out);
}

int trees_control(struct client *client, const struct client_credentials *who, uint64_t ino,
                  const Pb__ControlRequest *request, Pb__ControlReply **out)
{
    return client->ops->control ? client->ops->control(client, who, ino, request, out)
                                : -EOPNOTSUPP;
}
