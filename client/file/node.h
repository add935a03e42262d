/* node.h: what the client keeps of one regular file, for all its handles and a while after. */
#pragma once

#include "client/file/files.h"
#include "client/session/session.h"
#include "format/content.h"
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
    uint64_t no_parking_until_ns; /* after a primary has refused that */

    /* replace.c: the lease keys of the last names and files whose content was given up. */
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

    /* late.c */
    uint32_t write_error; /* the inode's, in the last answer to a commit or an fsync */
    int unrecorded_error; /* unless 0, it keeps the node */
    bool recording, error_is_ours;

    /* The answer to this client's last commit, without its pointers; the version is 0 for none. */
    Pb__Inode committed;
    uint64_t committed_cut_epoch, committed_ns;
    uint64_t settled_by_ns; /* when its provisional commits will have been, without an fsync */

    Pb__Written written; /* as this client's last change of the bytes left them */
    uint64_t written_size;
    bool unsynced; /* this client has changed the bytes since its last fsync */
    bool lost;     /* a power cut has taken some of that, and it has not been emptied since */
    bool loss_told;
    bool refused; /* a rename has failed for a loss since the last change */

    /* replace.c */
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

    /* ahead.c */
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

/* ahead.c: reads ahead of a handle that reads in sequence, further the longer it has done so. */
/* Gives the committed bytes of a range within the inode's size: fewer if the file has shrunk. */
int ahead_read(struct open_file *file, const Pb__Inode *inode, uint64_t offset, size_t size,
               GBytes **out);

void ahead_forget(struct open_file *file);

/* Frees what idle handles have read ahead. Returns whether there is more to do later. */
bool ahead_tidy(struct files *files);

/*
 * late.c: writes that had returned, and were dropped. The file's inode keeps the error, so that
 * every fsync gives it, on any mount, until the file is emptied. Until the primary has it, the node
 * does.
 */

/* Does not wait. */
void late_note(struct node *node, int error);

/* For writes that went with a lock. The file is in order for its next holder, so only this client
 * keeps the error, until it writes to the file again. */
void late_note_here(struct node *node);
void late_note_write(struct node *node);

/* Waits until the primary has been told, or the deadline. Gives 0 or a wait's error. */
int late_await(struct node *node, uint64_t deadline_ns);

/* For an fsync that has just heard from the primary. */
int late_error(const struct node *node);

/* The file is about to be emptied. Gives a wait's error. */
int late_forget(struct node *node);

/*
 * replace.c: a power cut leaves a file that was replaced with its old content or its new.
 *
 * Once the old bytes are given up, the new ones must be on disk by the time that the program is
 * done. So closing a file that was rewritten syncs it, and so does closing or naming a file that
 * takes a name just vacated. A rename over a file is the primary's to order.
 */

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
