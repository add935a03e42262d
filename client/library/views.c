/* views.c: connections that show a transaction or a snapshot. */

#include "client/io/control.h"
#include "client/library/mounted.h"
#include "client/trees/trees.h"
#include "client/view/view.h"

static int64_t step_begin(const struct caller *caller, void *view)
{
    *(struct client **)view = transaction_begin(caller->client, false);
    return 0;
}

/* Gives the transaction's root. */
static int begin_on_mount(int root, int control)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__BEGIN);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = control < 0 ? control : control_call(control, &request, &reply);
    if (error)
        return error;
    g_autofree char *name = g_strndup((const char *)reply->name.data, reply->name.len);
    return mounted_open_any(root, name, O_PATH | O_DIRECTORY, 0);
}

int rfs_begin(struct rfs *fs, struct rfs **out)
{
    struct side side = {fs};
    int root = connection_mount(fs), result;
    *out = NULL;
    if (connection_base(fs) != fs)
        return -EOPNOTSUPP;
    if (root < 0)
        result = (int)connection_call(fs, step_begin, &side.view);
    else if ((result = root = begin_on_mount(root, side.control = mounted_open_top(root))) < 0)
        descriptor_close(side.control);
    if (result >= 0)
        *out = connection_beside(side, root);
    return MIN(result, 0);
}

static int64_t step_commit(const struct caller *caller, void *unused)
{
    return client_generation(caller->client) ? -EINVAL : transaction_commit(caller->client);
}

int rfs_commit(struct rfs *transaction)
{
    const struct side *side = connection_side(transaction);
    if (!side->base)
        return -EINVAL;
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__COMMIT);
    int error = -EINVAL;
    if (side->view)
        error = (int)connection_call(transaction, step_commit, NULL);
    else if (side->control > 0)
        error = control_call(side->control, &request, NULL);
    rfs_disconnect(transaction);
    return error;
}

void rfs_abort(struct rfs *transaction)
{
    if (transaction && connection_side(transaction)->base)
        rfs_disconnect(transaction);
}

static int step_open_snapshot(const struct caller *caller, const struct path_call *call)
{
    struct client_directory tree;
    uint32_t generation;
    int error =
        client_resolve_directory(caller->client, &caller->who, span_of_text(call->path), &tree);
    if (!error)
        error = snapshot_find(caller->client, tree.ino, span_of_text(call->to), &generation);
    if (!error)
        *(struct client **)call->out = snapshot_view(caller->client, tree.ino, generation);
    return error;
}

static int open_snapshot_on_mount(int root, const struct path_call *call)
{
    if (!*call->to || strchr(call->to, '/') || g_str_equal(call->to, ".") ||
        g_str_equal(call->to, ".."))
        return -ENOENT;
    g_autofree char *path = g_strconcat(call->path, "/" SHELF_NAME "/", call->to, NULL);
    return mounted_open_any(root, path, O_PATH | O_DIRECTORY, 0);
}

int rfs_snapshot_open(struct rfs *fs, const char *tree, const char *name, struct rfs **out)
{
    struct side side = {fs};
    struct path_call call = {step_open_snapshot, open_snapshot_on_mount, tree, name,
                             .out = &side.view};
    int result = connection_base(fs) == fs ? call_by_path(fs, call) : -EOPNOTSUPP;
    *out = result < 0 ? NULL : connection_beside(side, side.view ? -1 : result);
    return MIN(result, 0);
}
