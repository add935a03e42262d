/* resolve.h: what clients and metaservers share of reading by path. */
#pragma once
#include "client/table.h"

/* Takes the first name, and the slashes before it, off the path. Empty when none is left. */
struct span path_take_name(struct span *path);

/* Returns -ENOENT, -ENAMETOOLONG or -EINVAL for what is no path. */
int path_check(struct span path);

/* The hash of the directory that the path names, or of the one that holds its last name. */
uint64_t path_directory_hash(struct span path, bool is_directory);

/* Where the directory with this hash lives, unless it or one above it has been renamed. */
uint32_t path_home(uint64_t directory_hash, uint32_t partitions);

/* Would the cache likely answer a walk? Does not wait. */
bool path_is_cached(struct client *client, struct span path);

/* Finds a directory, or a regular file, that the user may read. */
int path_find_readable(struct client *client, const struct client_credentials *who,
                       struct span path, bool is_directory, uint64_t *ino);

/* For the live tree's table. The first returns 0 with a reply that has an inode, -EAGAIN if the
 * client should walk, or the result of the whole call. */
int path_ask_server(struct client *client, const struct client_credentials *who,
                    const Pb__FetchRequest *request, rpc_reply *reply);
void path_look_ahead(struct client *client, uint64_t directory, struct span path);
