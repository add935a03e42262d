/* rfs-metaserver: the metaserver's logic on the real env. */
#include "host/daemon.h"
#include "metaserver/daemon/metaserver.h"

static void *create(struct env *env, const struct config *config, const struct node_config *node,
                    daemon_started *started, void *context)
{
    return metaserver_create(env, config, node, started, context);
}

static void leave(void *server, uint64_t timeout_ns)
{
    metaserver_leave(server, timeout_ns);
}

static void destroy(void *server)
{
    metaserver_destroy(server);
}

int main(int argc, char **argv)
{
    static const struct daemon_logic logic = {
        .program = "rfs-metaserver",
        .summary = "Serves its share of an RFS cluster's names and attributes.",
        .kind = DAEMON_METASERVER,
        .create = create,
        .leave = leave,
        .destroy = destroy,
    };
    return daemon_main(&logic, argc, argv);
}
