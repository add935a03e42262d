#include "client/file/node.h"

static void remember(struct files *files, uint64_t key)
{
    files->vacated[files->vacated_count++ % G_N_ELEMENTS(files->vacated)] = key;
}

/* Forgets it, and returns whether it was remembered. */
static bool recall(struct files *files, uint64_t key)
{
    bool found = false;
    for (size_t i = 0; i < G_N_ELEMENTS(files->vacated); i++)
        if (files->vacated[i] == key) {
            files->vacated[i] = 0;
            found = true;
        }
    return found;
}

/* ---- Rewriting ---- */

void replace_note_open(struct node *node, uint64_t size)
{
    node->open_for_writing++;
    node->old_size = MAX(node->old_size, size);
    node->replacing |= recall(node->files, lease_key_inode(node->ino));
}

void replace_note_close(struct node *node)
{
    if (--node->open_for_writing)
        return;
    if (node->replacing && !node->size) /* emptied by one program, for the next to fill */
        remember(node->files, lease_key_inode(node->ino));
    node->replacing = false;
    node->old_size = 0;
}

void replace_note_resize(struct files *files, uint64_t ino, uint64_t size)
{
    struct node *node = node_find(files, ino);
    if (node && node->open_for_writing)
        node->replacing |= size < node->old_size;
    else
        remember(files, lease_key_inode(ino));
}

void replace_note_change(struct node *node, uint64_t offset)
{
    node->replacing |= offset < node->old_size;
    node->rewrites += node->replacing;
}

/* ---- Names ---- */

/* Has this client only just written it, so that nobody can count on its being on disk? */
static bool is_scratch(struct files *files, uint64_t ino)
{
    const struct node *node = node_find(files, ino);
    return node && node->unsynced &&
           env_now(files->env) - node->committed_ns < files->client->config->sync_period_ns;
}

void files_name_vacated(struct files *files, uint64_t directory, struct span name,
                        const Pb__Inode *inode)
{
    if (S_ISREG(inode->mode) && inode->size && !is_scratch(files, inode->ino))
        remember(files, lease_key_name(directory, name));
}

bool files_name_is_reused(struct files *files, uint64_t directory, struct span name)
{
    return recall(files, lease_key_name(directory, name));
}

int files_name_taken(struct files *files, uint64_t directory, struct span name,
                     const Pb__Inode *inode, bool replaced)
{
    bool vacated = files_name_is_reused(files, directory, name);
    if (!S_ISREG(inode->mode) || !(vacated || replaced))
        return 0;
    struct node *node = node_find(files, inode->ino);
    if (node && node->open_for_writing) { /* its program is not done with it */
        node->replacing = true;
        node->rewrites++;
        return 0;
    }
    if (replaced)
        return 0;
    if (inode->data_version)
        return files_sync_inode(files, inode->ino);
    remember(files, lease_key_inode(inode->ino));
    return 0;
}

bool files_written(struct files *files, uint64_t ino, Pb__Written *out)
{
    const struct node *node = node_find(files, ino);
    bool torn = node && (node->lost || late_error(node));
    if (!node || node->refused || !(torn || node->unsynced))
        return false;
    out->ino = ino;
    out->data_version = torn ? UINT64_MAX : node->written.data_version;
    out->loss_count = node->written.loss_count;
    out->cut_epoch = node->written.cut_epoch;
    return true;
}

void files_note_refusal(struct files *files, uint64_t ino)
{
    struct node *node = node_find(files, ino);
    if (node)
        node->refused = true;
}
