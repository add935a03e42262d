/*
 * A partition's part in a revert (revert.c). While a tree is closed, clients' requests for its
 * inodes wait. Each try of a revert has a higher *pass*, so what an earlier one has sent is void.
 */
#include "format/namespace.h"
#include "metaserver/trees/state.h"

static int await_change(void *argument)
{
    struct term *term = argument;
    return waitq_wait(term->engine->env, &term->changed, NEVER);
}

bool trees_is_closed(struct op *op, const Pb__Inode *inode)
{
    uint64_t tree = history_of(op_term(op))->closed_tree;
    return tree && inode_in_tree(inode, tree);
}

/* A server may be acting for a client whose request began outside the tree. */
static bool is_for_a_client(const struct rpc_call *call)
{
    if (call->method == &method_extents)
        return true;
    if (call->method == &method_prepare)
        return ((const Pb__PrepareRequest *)call->body)->transaction->durable;
    return call->role < ROLE_SERVER;
}

int trees_admit(struct op *op, const Pb__Inode *inode)
{
    if (op->route->pass)
        return history_of(op_term(op))->pass == 2 * op->route->pass ? 0 : -ERR_SUPERSEDED;
    if (!trees_is_closed(op, inode) || !inode->nlink || !op->call || op->route->snapshot ||
        op_is_forced(op) || !is_for_a_client(op->call))
        return 0;
    /* A transaction must not keep its locks, which the revert would wait for. */
    return op->began_ns ? -EAGAIN : op_wait_for(op, await_change, op_term(op));
}

struct notice {
    struct term *term;
    uint64_t pass, tree;
};

static void take_notice(void *argument)
{
    const struct notice *notice = argument;
    history_of(notice->term)->pass = notice->pass;
    history_of(notice->term)->closed_tree = notice->tree;
    waitq_wake_all(&notice->term->changed);
}

int closure_step(struct op *op, const void *argument)
{
    const Pb__RoundRequest *request = argument;
    bool opens = request->verb == PB__ROUND_REQUEST__VERB__OPEN;
    struct notice *notice = op_alloc(op, sizeof *notice);
    *notice = (struct notice){op_term(op), 2 * request->pass + opens,
                              opens ? 0 : request->snapshot->tree};
    op_need_disk(op);
    if (notice->pass <= history_of(op_term(op))->pass)
        return notice->pass == history_of(op_term(op))->pass ? 0 : -ESTALE;
    number_save(op, NUMBER_PASS, notice->pass);
    number_save(op, NUMBER_CLOSED_TREE, notice->tree);
    op_on_submit(op, take_notice, notice);
    return 0;
}
