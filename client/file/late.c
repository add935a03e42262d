#include "client/file/node.h"

static void let_go(struct node *node)
{
    node->unrecorded_error = 0;
    node->error_is_ours = false;
    node_unref(node);
}

/* If the primary will not have it, the node keeps the error, and is kept for that. */
static void record(void *argument)
{
    struct node *node = argument;
    Pb__CommitRequest request = PB__COMMIT_REQUEST__INIT;
    request.ino = node->ino;
    request.write_error = -node->unrecorded_error;
    struct session_request call = {.method = &method_commit,
                                   .ino = node->ino,
                                   .body = &request,
                                   .changes_inode = true,
                                   .patient = true};
    int error = session_call(node->files->client, &call, NULL);
    node->recording = false;
    waitq_wake_all(&node->buffer_ended);
    if (!error)
        node->write_error = request.write_error;
    if (!error || error == -ESTALE)
        let_go(node);
}

void late_note(struct node *node, int error)
{
    if (error == -ECANCELED || error == -ESTALE || error == -EINTR || node->recording ||
        env_stopping(node->files->env))
        return;
    if (!node->unrecorded_error)
        node_ref(node);
    node->unrecorded_error = error == -ENOSPC || error == -EDQUOT ? error : -EIO;
    node->error_is_ours = false;
    node->recording = true;
    fiber_spawn(node->files->env, record, node);
}

void late_note_here(struct node *node)
{
    if (node->unrecorded_error)
        return;
    node_ref(node)->unrecorded_error = -EIO;
    node->error_is_ours = true;
}

void late_note_write(struct node *node)
{
    if (node->error_is_ours)
        let_go(node);
}

int late_await(struct node *node, uint64_t deadline_ns)
{
    int error = 0;
    while (node->recording && !error)
        error = waitq_wait(node->files->env, &node->buffer_ended, deadline_ns);
    return error;
}

int late_error(const struct node *node)
{
    if (node->unrecorded_error || !node->write_error)
        return node->unrecorded_error;
    return node->write_error == ENOSPC || node->write_error == EDQUOT ? -(int)node->write_error
                                                                      : -EIO;
}

int late_forget(struct node *node)
{
    int error = late_await(node, session_deadline(node->files->client));
    if (!error && node->unrecorded_error)
        let_go(node);
    return error;
}
