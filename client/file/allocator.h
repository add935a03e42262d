/* allocator.h: slices to write to. Keeps a few spare ones, and gives back those that are done with.
 */
#pragma once
#include "client/file/node.h"

/* A slice being written. */
struct open_slice {
    struct allocator *allocator;
    unsigned users;
    uint64_t id;
    struct slice_writer *writer;
    uint64_t opened_ns, used_ns;
    bool sealed; /* by a commit, so that it need not be given back */
};

struct allocator *allocator_create(struct files *files);
void allocator_destroy(struct allocator *allocator); /* after its open slices */

/* Gives a new slice for the node, whose writes may be `buffered`. Waits while there is none to be
 * had, or gives -ENOSPC. */
int allocator_take(struct allocator *allocator, const struct node *node, bool buffered,
                   uint64_t deadline_ns, struct open_slice **out);

/* The same in the partition of `ino`, for many files at once. It keeps no spares. */
int allocator_take_one(struct allocator *allocator, uint64_t ino, uint32_t copies, bool buffered,
                       uint64_t deadline_ns, struct open_slice **out);

struct open_slice *open_slice_ref(struct open_slice *slice);
void open_slice_unref(struct open_slice *slice);

/* Keeps new slices off the server for a while. */
void allocator_avoid(struct allocator *allocator, uint64_t server, int error);

/* Gives the servers that were full another try. */
void allocator_forget_full(struct allocator *allocator);

/* Drops the spare slices of a partition that may have lost their records. */
void allocator_distrust(struct allocator *allocator, uint32_t partition);

/* Starts to give back what is old. Returns whether there is more to do later. */
bool allocator_tidy(struct allocator *allocator);

/* Gives back all that is not open, and waits a short while for that. */
void allocator_leave(struct allocator *allocator);
