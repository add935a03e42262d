/* rfs-chunkserver: the chunkserver's logic on the real env. */
#include "chunkserver/chunkserver.h"
#include "host/daemon.h"

static void *create(struct env *env, const struct config *config, const struct node_config *node,
                    daemon_started *started, void *context)
{
    return chunkserver_create(env, config, node, started, context);
}

static void leave(void *server, uint64_t timeout_ns)
{
    chunkserver_leave(server, timeout_ns);
}

static void destroy(void *server)
{
    chunkserver_destroy(server);
}

int main(int argc, char **argv)
{
    static const struct daemon_logic logic = {
        .program = "rfs-chunkserver",
        .summary = "Stores file data for an RFS cluster.",
        .kind = DAEMON_CHUNKSERVER,
        .create = create,
        .leave = leave,
        .destroy = destroy,
    };
    return daemon_main(&logic, argc, argv);
}
