#include "metaserver/namespace/namespace.h"

#include "metaserver/commit/change.h"
#include "metaserver/commit/intent.h"
#include "metaserver/namespace/handlers.h"
#include "metaserver/partition/retry.h"
#include "metaserver/trees/trees.h"

static void on_opened(void *server, struct partition *partition)
{
    struct term *term = term_of(server, partition_index(partition));
    term_begin(term);
    recovery_open(term);
}

static void on_closed(void *server, struct partition *partition)
{
    term_end(term_of(server, partition_index(partition)));
}

void namespace_start(struct metaserver *server)
{
    terms_create(server);
    intents_start(server);
    retry_start(server);
    struct partition_watcher watcher = {
        .opened = on_opened, .closed = on_closed, .context = server};
    replication_watch(server->replication, &watcher);

    op_serve(server, &method_lookup, handle_lookup);
    op_serve(server, &method_getattr, handle_getattr);
    op_serve(server, &method_list, handle_list);
    op_serve(server, &method_getxattrs, handle_getxattrs);
    op_serve(server, &method_setattr, handle_setattr);
    op_serve(server, &method_setxattr, handle_setxattr);
    op_serve(server, &method_dump, handle_dump);
    change_serve(server, &method_create, plan_create);
    change_serve(server, &method_link, plan_link);
    change_serve(server, &method_remove, plan_remove);
    change_serve(server, &method_rename, plan_rename);
    change_serve(server, &method_transact, plan_transact);
    trees_start(server);
}

void namespace_destroy(struct metaserver *server)
{
    g_clear_pointer(&server->trees, trees_destroy);
    g_clear_pointer(&server->intents, intents_destroy);
    g_clear_pointer(&server->terms, terms_destroy);
}
