#include "format/bulk.h"
#include "metaserver/namespace/plan.h"

/* One method makes inodes of every type, and one removes them. */
static planner *planner_of(const struct rpc_call *call)
{
    if (call->method == &method_create) {
        uint32_t mode = ((const Pb__CreateRequest *)call->body)->mode;
        return S_ISDIR(mode) ? plan_mkdir : S_ISLNK(mode) ? plan_symlink : plan_create;
    }
    if (call->method == &method_remove)
        return ((const Pb__RemoveRequest *)call->body)->is_rmdir ? plan_rmdir : plan_unlink;
    if (call->method == &method_link)
        return plan_link;
    if (call->method == &method_rename)
        return plan_rename;
    return call->method == &method_transact ? plan_transact : plan_amend;
}

static int serve_change(void *engine, struct rpc_call *call)
{
    return change_answer(engine, call, planner_of(call));
}

void namespace_make_root(struct op *op)
{
    Pb__Inode root = PB__INODE__INIT;
    root.ino = root.parent = root.tree = ROOT_INO;
    root.mode = S_IFDIR | 0755;
    root.nlink = 2;
    inode_touch(op, &root, INODE_ATIME | INODE_MTIME | INODE_CTIME);
    inode_save(op, &root);
}

void namespace_start(struct engine *engine, const struct namespace_hooks *hooks)
{
    engine->floors[FLOOR_NAMESPACE] =
        memcpy(engine_alloc(engine, sizeof *hooks), hooks, sizeof *hooks);
    steps_register(engine);

    op_serve(engine, &method_lookup, handle_lookup);
    op_serve(engine, &method_getattr, handle_getattr);
    op_serve(engine, &method_list, handle_list);
    op_serve(engine, &method_getxattrs, handle_getxattrs);
    op_serve(engine, &method_setattr, handle_setattr);
    op_serve(engine, &method_setxattr, handle_setxattr);
    op_serve(engine, &method_lot, handle_lot);
    op_serve(engine, &method_fill, handle_fill);
    op_serve(engine, &method_dump, handle_dump);
    rpc_serve(engine->rpc, &method_create, serve_change, engine);
    rpc_serve(engine->rpc, &method_link, serve_change, engine);
    rpc_serve(engine->rpc, &method_remove, serve_change, engine);
    rpc_serve(engine->rpc, &method_rename, serve_change, engine);
    rpc_serve(engine->rpc, &method_transact, serve_change, engine);
    rpc_serve(engine->rpc, &method_amend, serve_change, engine);
}
