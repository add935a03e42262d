/*
 * tree.h: a machine's folders and files, both as a program sees them and as they are on the disk.
 * Calls take no time. Errors are negative errno values, as the kernel would give them.
 */
#pragma once
#include "sim/env/content.h"

struct tree;
struct node; /* a file or a folder; counted, so that an open file outlives its name */

struct tree *tree_create(void);
void tree_destroy(struct tree *tree); /* after every node is released */
uint64_t tree_used_bytes(const struct tree *tree);

/* The caller releases *out. */
int tree_open(struct tree *tree, const char *path, bool create, struct node **out);
struct file_content *tree_node_content(struct node *node);
void tree_node_release(struct node *node);

bool tree_has(struct tree *tree, const char *path);
int tree_make_folder(struct tree *tree, const char *path);
int tree_rename(struct tree *tree, const char *from, const char *to);
int tree_remove(struct tree *tree, const char *path);
int tree_sync_folder(struct tree *tree, const char *path);

/* Both give sorted arrays that free their strings. */
int tree_list(struct tree *tree, const char *path, GPtrArray **out);
GPtrArray *tree_file_paths(struct tree *tree);

/* Each folder keeps the first few of its unsynced changes, or none without `rng`. */
void tree_cut_power(struct tree *tree, struct rng *rng);
