/* node.h: what the client keeps of one regular file, for all its handles and a while after. */
#pragma once
#include <errno.h>

#include "client/file/files.h"
#include "client/session/session.h"
#include "format/content.h"
#include "format/namespace.h"
#include "slice/slice.h"

struct files {
    struct client *client;
    struct env *env;
    struct allocator *allocator;
    struct grants *grants;

    GHashTable *nodes; /* by inode number */
    GQueue recent;     /* every node, the least recently used first */
    GQueue writing;    /* those with a buffer or an open slice */
    GQueue open;       /* every open_file */
    GQueue reading;    /* those with something read ahead */
    struct waitq room; /* writers that wait for a buffer to end */
    bool tidying;      /* the fiber that does what is due by time is running */

    uint64_t kept_bytes;     /* nodes and their windows */
    uint64_t buffered_bytes; /* buffers */
    uint64_t ahead_bytes;

    /* replace.h: the lease keys of the last names and files whose content was given up. */
    uint64_t vacated[64];
    size_t vacated_count;
};

struct node {
    struct files *files;
    uint64_t ino;
    unsigned users; /* handles and fibers */
    GList recent_link, writing_link;

    /* As last seen. These guide choices that the server checks. */
    uint64_t size;
    uint32_t copies;
    bool lazy;

    /* Reading: layout.h */
    GPtrArray *windows; /* or NULL */
    uint64_t edition;

    /* Writing: buffer.h */
    GQueue buffers; /* the oldest first; all but the last are closed */
    uint64_t buffered_bytes;
    uint64_t buffers_made, buffers_ended, last_fsynced_buffer;
    struct waitq buffer_ended;
    bool flushing;
    struct open_slice *slice; /* the slice that the next buffer goes to, or NULL */
    int error;                /* the last with which writes were dropped */
    uint64_t error_count;
    struct node_room *room; /* room.h; or NULL */

    /* late.h */
    uint32_t write_error; /* the inode's, in the last answer to a commit or an fsync */
    int unrecorded_error; /* unless 0, it keeps the node */
    bool recording, error_is_ours;

    /* The answer to this client's last commit, without its pointers; the version is 0 for none. */
    Pb__Inode committed;
    uint64_t committed_cut_epoch, committed_ns;

    Pb__Written written; /* as this client's last change of the bytes left them */
    uint64_t written_size;
    bool unsynced; /* this client has changed the bytes since its last fsync */
    bool lost;     /* a power cut has taken some of that, and it has not been emptied since */
    bool loss_told;
    bool refused; /* a rename has failed for a loss since the last change */

    /* replace.h */
    unsigned open_for_writing; /* handles. The next two hold until the last is closed */
    uint64_t old_size;         /* of what they found in the file */
    bool replacing;
    uint64_t rewrites, rewrites_synced;
};

struct open_file {
    struct client_file head;
    struct handle handle;
    struct node *node;
    uint64_t errors_seen;
    GList open_link, reading_link;

    /* ahead.h */
    GQueue pieces;
    uint64_t next_offset, streak_bytes, read_ns;
};

static inline struct open_file *open_file_of(struct client_file *file)
{
    g_assert(client_is_live(file->client));
    return (struct open_file *)file;
}

void open_file_free(struct open_file *file);

/* Finds or makes the node, and keeps it until node_unref(). */
struct node *node_acquire(struct files *files, uint64_t ino);
struct node *node_ref(struct node *node);
void node_unref(struct node *node);

/* NULL if there is none. Valid until the next wait. */
struct node *node_find(struct files *files, uint64_t ino);

/* Marks the node as just used, and forgets the oldest ones while too much is kept. */
void node_touch(struct node *node);

void node_free(struct node *node);

void node_observe(struct node *node, const Pb__Inode *inode);

/* Takes in the answer to a commit. */
void node_confirm(struct node *node, const Pb__Inode *inode);

/* Takes in the answer to any other change of the bytes. */
void node_confirm_edit(struct node *node, const Pb__Inode *inode);

/* Notes a loss unless the inode is as it should be after `written` and so many further changes. */
void node_check_loss(struct node *node, const Pb__Written *written, const Pb__Inode *inode,
                     unsigned changes);

/* Flushes, and is done with the node's slice: the last commit seals it, if it can. */
int node_flush_last(struct node *node);
/* Puts what is committed on disk. */
int node_sync_committed(struct node *node);

/* Makes sure that what is due by time gets done. */
void files_tidy_later(struct files *files);

/* A part of the client's memory. */
static inline uint64_t files_share(const struct files *files, unsigned divisor)
{
    return files->client->config->client_cache_bytes / divisor;
}
