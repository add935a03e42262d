/*
 * buffer.h: buffered writes. A file's writes gather in a buffer, which is closed when it is full,
 * old or flushed; flusher.c then stores and commits it. It keeps its bytes until then, so that they
 * can be read, and sent again if a chunkserver fails.
 */
#pragma once
#include "client/file/room.h"

/* A chmod or chown that waits for a buffer's commit, which makes that change too. */
struct pending_rights {
    Pb__Rights rights;
    bool done;
};

struct buffer {
    uint64_t number;
    struct handle writer; /* a copy, to tell whether it has been fenced */
    bool append;          /* its one run goes wherever the file ends */
    bool locked;
    uint64_t opened_ns;

    GByteArray *bytes;
    GArray *runs; /* extents whose slice_offset is within `bytes`: in order, once it is closed */
    uint64_t charged_bytes;
    struct timespec mtime, ctime, atime;
    bool set_atime;
    struct pending_rights *pending_rights; /* or NULL */
    bool had_pending_rights;

    struct owners owners;
    struct pledge pledge;
    bool direct;   /* room.h: it is one write, which has not returned */
    bool promised; /* it has returned, or fallocate has set its room aside */
    int *outcome;  /* where that write waits to hear of a failure; or NULL */

    bool closed;
    bool fsync; /* somebody waits for it to be on disk */
    bool last;  /* no more writes are expected */

    /* The flusher's. */
    struct open_slice *slice; /* where its bytes were sent, or NULL */
    uint64_t slice_offset;
    bool synced, needs_slice, parks, committing;
    uint64_t size_before; /* of the file, when the commit began */
    uint64_t done_bytes;
};

/* Buffers or commits the bytes, after waiting for memory and room. `offset` may be CLIENT_APPEND.
 */
int buffers_write(struct open_file *file, uint64_t offset, struct span data);

/* Closes the node's open buffer, if it has one, and returns that. Valid until the next wait. */
struct buffer *buffers_close(struct node *node);

void buffers_close_all(struct files *files);

/* Closes, and waits until all that was written so far is committed or dropped. */
int buffers_flush(struct node *node);

/* Does not wait. A buffer that cannot be committed is dropped, and the node keeps the error. */
void flusher_start(struct node *node);

/* Frees the node's oldest buffer. */
void buffer_end(struct node *node);

/* Closes old buffers and retires idle slices. Returns whether there is more to do later. */
bool buffers_tidy(struct files *files);

/* Takes the node, which the caller holds or has just found, off the list of those being written,
 * if it has neither a buffer nor an open slice. */
void buffers_rest(struct node *node);

/* Lays the buffers over the inode's size and times. */
void buffers_adjust(const struct node *node, Pb__Inode *inode);

/* Has the next commit set the change's times. Returns false if there is none to do so. */
bool buffers_take_times(struct node *node, const struct client_setattr *change);

/* A file's mode and owner are often set between its last write and its close. If it looks so, this
 * commits the writes now, with those, and takes them out of `change`. Gives a wait's error. */
int buffers_take_rights(struct node *node, struct client_setattr *change);

bool buffers_have_appends(const struct node *node);

/* The buffered bytes of a range, as they were at one moment. */
typedef struct {
    GByteArray *bytes; /* or NULL */
    GArray *runs;      /* to be laid in order */
    uint64_t end;      /* of all that is buffered */
} buffer_excerpt;

void buffers_excerpt(const struct node *node, uint64_t from, uint64_t to, buffer_excerpt *out);
void buffer_excerpt_clear(buffer_excerpt *excerpt);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(buffer_excerpt, buffer_excerpt_clear)

/* Where its last run ends, unless it is an append. */
static inline uint64_t buffer_end_offset(const struct buffer *buffer)
{
    return extent_end(extent_at(buffer->runs, buffer->runs->len - 1));
}
