/* transactions.c: a transaction lasts while the handle through which it began is open. */
#include "client/view/view.h"
#include "fuse/control/call.h"
#include "fuse/views/views.h"

#define TRANSACTIONS_MAX 4096

int begin_transaction(struct call *call)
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

int end_transaction(struct mount *mount, struct attachment *attachment, bool commit)
{
    struct mount *transaction = g_steal_pointer(&attachment->transaction);
    if (!transaction)
        return -EINVAL;
    int error = commit ? transaction_commit(transaction->client) : 0;
    views_end(transaction);
    mount->control->transactions--;
    return error;
}

int commit_transaction(struct call *call)
{
    return end_transaction(call->mount, attachment_of(call), true);
}
