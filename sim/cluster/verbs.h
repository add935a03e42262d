/*
 * verbs.h: the calls of paths.h for a story. Each runs the world until its call has returned on
 * that mount, and gives 0 or a negative errno.
 */
#pragma once
#include "sim/cluster/cluster.h"
#include "sim/cluster/paths.h"

int sim_stat(struct sim_node *mount, const char *path, struct stat *out); /* `out` may be NULL */
uint64_t sim_ino(struct sim_node *mount, const char *path);               /* or 0 */
int sim_mkdir(struct sim_node *mount, const char *path);
int sim_create_file(struct sim_node *mount, const char *path);
int sim_link(struct sim_node *mount, const char *from, const char *to);
int sim_rename(struct sim_node *mount, const char *from, const char *to);
int sim_unlink(struct sim_node *mount, const char *path);
int sim_rmdir(struct sim_node *mount, const char *path);

/* `flags` may have O_APPEND, and O_SYNC for an fsync. */
int sim_write(struct sim_node *mount, const char *path, struct span data, int flags);
int sim_read(struct sim_node *mount, const char *path, GBytes **out);

/* The content, or "<ENOENT>" and the like. Valid until the mount's next such call. */
const char *sim_read_text(struct sim_node *mount, const char *path);

/* "OK", or "ENOENT" and the like. */
const char *sim_result_name(int result);
