/*
 * node.h: a file or directory in memory, both as programs see it and as it is on "disk". It
 * promises little more than POSIX: syncing a file does not save its name, nor does a name save the
 * bytes.
 */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct node {
    uint64_t ino;
    GByteArray *bytes, *synced_bytes; /* of a file */
    GTree *names, *synced_names;      /* of a directory: from a name to its node */
    GPtrArray *unsynced;              /* the changes between the two, oldest first */
};

struct node *node_create(uint64_t ino, bool is_directory);
void node_destroy(struct node *node);

/* NULL `data` writes zeros. */
void node_write(struct node *file, size_t offset, const void *data, size_t size);
void node_resize(struct node *file, size_t size);

/* In one step, makes `name` lead to `child` and removes `removed`. Either name may be NULL. */
void node_change_names(struct node *directory, const char *name, struct node *child,
                       const char *removed);

void node_sync(struct node *node);

/* Loses what is unsynced. With `luck`, some of it survives: any sectors of a file, which may be
 * left with its new size and zeros; and a directory's changes up to some point. */
void node_cut_power(struct node *node, GRand *luck);
