/* paths.h: finds the paths of inodes, and remembers them for a few seconds. It takes no lease. */
#pragma once
#include "cli/cli.h"
#include "format/inode.pb-c.h"

struct paths *paths_create(const struct cli_cluster *cluster);
void paths_destroy(struct paths *paths);

/* The path of the inode if it is a directory, or else of the directory that it is in. It starts with "(inode N)" where it cannot be followed up by the deadline. NULL for an inode that is gone.
 * Waits. */
char *paths_find_directory(struct paths *paths, uint64_t ino, uint64_t deadline_ns);

/* Calls the inode's primary. Returns 0 or an error. */
int inode_call(struct router *router, uint64_t ino, const struct rpc_method *method,
               const void *body, uint64_t timeout_ns, rpc_reply *reply);
/* The same for its attributes; *out is valid until the reply is cleared. */
int inode_ask(struct router *router, uint64_t ino, uint64_t timeout_ns, rpc_reply *reply,
              const Pb__Inode **out);
