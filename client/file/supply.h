/* supply.h: slices to write to. Keeps a few spare ones, and gives back those that are done with. */
#pragma once
#include "client/file/node.h"

/* A slice being written. */
struct outlet {
    struct supply *supply;
    unsigned users;
    uint64_t id;
    struct slice_writer *writer;
    uint64_t opened_ns, used_ns;
    bool sealed; /* by a commit, so that it need not be given back */
};

struct supply *supply_create(struct files *files);
void supply_destroy(struct supply *supply); /* after its outlets */

/* Gives a new slice for the node, whose writes may be `buffered`. Waits while there is none to be
 * had, or gives -ENOSPC. */
int supply_take(struct supply *supply, const struct node *node, bool buffered, uint64_t deadline_ns,
                struct outlet **out);

struct outlet *outlet_ref(struct outlet *outlet);
void outlet_unref(struct outlet *outlet);

/* Keeps new slices off the server for a while. */
void supply_avoid(struct supply *supply, uint64_t server, int error);

/* Gives the servers that were full another try. */
void supply_forget_full(struct supply *supply);

/* Drops the spare slices of a partition that may have lost their records. */
void supply_distrust(struct supply *supply, uint32_t partition);

/* Starts to give back what is old. Returns whether there is more to do later. */
bool supply_tidy(struct supply *supply);

/* Gives back all that no outlet has, and waits a short while for that. */
void supply_leave(struct supply *supply);
