/* daemon.h: the main() that the metaserver and the chunkserver share. */
#pragma once
#include "base/config/conf.h"

/* A later call with -ERR_RUN_AGAIN has the logic destroyed and made anew. */
typedef void daemon_started(void *context, int error);

/* The logic's calls; metaserver.h describes them. */
struct daemon_logic {
    const char *program, *summary;
    enum daemon_kind kind;
    void *(*create)(struct env *env, const struct config *config, const struct node_config *node,
                    daemon_started *started, void *context);
    void (*leave)(void *server, uint64_t timeout_ns);
    void (*destroy)(void *server);
};

/* Runs in the foreground until SIGTERM or SIGINT. Returns the exit status. */
int daemon_main(const struct daemon_logic *logic, int argc, char **argv);
