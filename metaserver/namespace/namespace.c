#include "metaserver/namespace/namespace.h"

#include "metaserver/commit/change.h"
#include "metaserver/namespace/handlers.h"

void namespace_start(struct engine *engine)
{
    op_serve(engine, &method_lookup, handle_lookup);
    op_serve(engine, &method_getattr, handle_getattr);
    op_serve(engine, &method_list, handle_list);
    op_serve(engine, &method_getxattrs, handle_getxattrs);
    op_serve(engine, &method_setattr, handle_setattr);
    op_serve(engine, &method_setxattr, handle_setxattr);
    op_serve(engine, &method_dump, handle_dump);
    change_serve(engine, &method_create, plan_create);
    change_serve(engine, &method_link, plan_link);
    change_serve(engine, &method_remove, plan_remove);
    change_serve(engine, &method_rename, plan_rename);
    change_serve(engine, &method_transact, plan_transact);
}
