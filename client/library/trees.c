/* trees.c: trees, totals, snapshots and expiry. */

#include "client/trees/trees.h"
#include "client/io/control.h"
#include "client/library/mounted.h"
#include "client/library/place.h"

struct exchange {
    const Pb__ControlRequest *request;
    Pb__ControlReply *reply;
};

static int step_control(const struct caller *caller, const struct path_call *call)
{
    struct exchange *exchange = call->out;
    uint64_t ino;
    return place_find_readable(caller, call->path, &ino)
               ?: trees_control(caller->client, &caller->who, ino, exchange->request,
                                &exchange->reply);
}

/* The path that was given may end in a link, and starts at the mount. */
static int expire_on_mount(int fd, uint64_t seconds)
{
    g_autofree char *link = g_strdup_printf("/proc/self/fd/%d", fd);
    g_autofree char *path = g_file_read_link(link, NULL);
    return path ? control_expire(fd, path, seconds) : -ENOENT;
}

static int control_on_mount(int root, const struct path_call *call)
{
    struct exchange *exchange = call->out;
    g_auto(descriptor) fd = mounted_open_any(root, call->path, O_RDONLY | O_NONBLOCK | O_NOCTTY, 0);
    if (fd >= 0 && exchange->request->verb == PB__CONTROL_REQUEST__VERB__EXPIRE)
        return expire_on_mount(fd, exchange->request->number);
    return fd < 0 ? fd : control_call(fd, exchange->request, &exchange->reply);
}

/* `out` may be NULL. */
static int control(struct rfs *fs, const char *path, Pb__ControlRequest request,
                   Pb__ControlReply **out)
{
    struct exchange exchange = {&request};
    int error = call_by_path(
        fs, (struct path_call){step_control, control_on_mount, path, .out = &exchange});
    if (out)
        *out = exchange.reply;
    else
        message_free(exchange.reply);
    return error;
}

int rfs_tree_create(struct rfs *fs, const char *path)
{
    return control(fs, path, control_request(PB__CONTROL_REQUEST__VERB__CREATE_TREE), NULL);
}

int rfs_totals(struct rfs *fs, const char *path, struct rfs_totals *out)
{
    autofree_message(Pb__ControlReply) reply = NULL;
    int error = control(fs, path, control_request(PB__CONTROL_REQUEST__VERB__TOTALS), &reply);
    if (error || !reply->totals)
        return error ? error : -EPROTO;
    const Pb__Totals *totals = reply->totals;
    *out = (struct rfs_totals){MAX(totals->bytes, 0), MAX(totals->stored_bytes, 0),
                               MAX(totals->files, 0), MAX(totals->directories, 0)};
    return 0;
}

int rfs_expire(struct rfs *fs, const char *path, uint64_t seconds)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__EXPIRE);
    request.number = seconds;
    return control(fs, path, request, NULL);
}

static int control_snapshot(struct rfs *fs, const char *tree, const char *name,
                            Pb__ControlRequest__Verb verb)
{
    Pb__ControlRequest request = control_request(verb);
    request.name = field_of_span(span_of_text(name));
    return control(fs, tree, request, NULL);
}

int rfs_snapshot_create(struct rfs *fs, const char *tree, const char *name)
{
    return control_snapshot(fs, tree, name, PB__CONTROL_REQUEST__VERB__TAKE_SNAPSHOT);
}

int rfs_snapshot_delete(struct rfs *fs, const char *tree, const char *name)
{
    return control_snapshot(fs, tree, name, PB__CONTROL_REQUEST__VERB__DELETE_SNAPSHOT);
}

int rfs_snapshot_schedule(struct rfs *fs, const char *tree, uint64_t every_seconds, uint32_t keep)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__SET_SCHEDULE);
    request.number = every_seconds;
    request.keep = keep;
    return control(fs, tree, request, NULL);
}

int rfs_snapshot_list(struct rfs *fs, const char *tree, rfs_snapshot_visitor *visit, void *context)
{
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__LIST_SNAPSHOTS);
    for (;;) {
        autofree_message(Pb__ControlReply) reply = NULL;
        int result = control(fs, tree, request, &reply);
        for (size_t i = 0; !result && i < reply->n_snapshots; i++) {
            const Pb__Snapshot *snapshot = reply->snapshots[i];
            g_autofree char *name =
                g_strndup((const char *)snapshot->name.data, snapshot->name.len);
            const int64_t second = SECONDS(1);
            request.skip = snapshot->generation;
            result =
                visit(context, name,
                      (struct rfs_time){snapshot->taken_ns / second, snapshot->taken_ns % second});
        }
        if (result || !reply->more)
            return result;
    }
}
