/*
 * replace.h: a power cut leaves a file that was replaced with its old content or its new.
 *
 * Once the old bytes are given up, the new ones must be on disk by the time that the program is
 * done. So closing a file that was rewritten syncs it, and so does closing or naming a file that
 * takes a name just vacated. A rename over a file is the primary's to order (namespace/change.c).
 */
#pragma once
#include "client/file/node.h"

/* A handle for writing has been opened on a file of this size; or is being closed. */
void replace_note_open(struct node *node, uint64_t size);
void replace_note_close(struct node *node);

/* The file, whose node may not exist, is about to get this size. */
void replace_note_resize(struct files *files, uint64_t ino, uint64_t size);

/* Bytes from `offset` on, which may be CLIENT_APPEND, have changed. */
void replace_note_change(struct node *node, uint64_t offset);

static inline bool replace_needs_sync(const struct node *node)
{
    return node->rewrites_synced < node->rewrites;
}
