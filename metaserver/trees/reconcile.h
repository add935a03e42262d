/*
 * reconcile.h: makes a closed tree equal to one of its snapshots, by the calls that a client would
 * use. It goes by what it finds, so after a failure it is simply run again. A *dry run* changes
 * nothing, and gives the refusal that the real run would deserve.
 */
#pragma once

#include "client/rights.h"
#include "metaserver/trees/state.h"

struct reconciler {
    struct engine *engine;
    Pb__Revert *revert; /* gets the counts */
    uint64_t pass, term;
    bool dry_run;
    struct client_credentials who;

    /* What a dry run finds. */
    GTree *growth;        /* of accounts */
    GArray *doomed_trees; /* their roots */
    GBytes *obstacle;     /* the name that was refused, or NULL */

    GArray *folders;     /* still to be visited */
    GHashTable *twins;   /* of files with several names: the snapshot's number -> the live one */
    GHashTable *unnamed; /* likewise: a live number -> the names that it has lost */
    struct turns linking;
    int error;
};

void reconcile_init(struct reconciler *reconciler, struct engine *engine, Pb__Revert *revert,
                    uint64_t pass, bool dry_run);
void reconcile_clear(struct reconciler *reconciler);
int reconcile_run(struct reconciler *reconciler); /* waits */

/* Might the same work succeed later? */
bool reconcile_error_passes(int error);

/* ---- reconcile_inode.c. Each waits. `out` is the address of a pointer, for message_free(). ----
 */

enum side { SIDE_LIVE, SIDE_SNAPSHOT };

/* Where an inode is counted. */
struct tree_list {
    uint64_t at[TREE_DEPTH_MAX];
    size_t count;
};

int reconcile_ask(struct reconciler *reconciler, enum side side, const struct rpc_method *method,
                  uint64_t ino, const void *body, void *out);
/* Does nothing in a dry run. */
int reconcile_change(struct reconciler *reconciler, const struct rpc_method *method, uint64_t ino,
                     const void *body);
int reconcile_get(struct reconciler *reconciler, enum side side, uint64_t ino, Pb__Inode **out);
/* Gives -EACCES unless the caller has these rights, or as the owner could take them. */
int reconcile_access(struct reconciler *reconciler, enum side side, const Pb__Inode *inode,
                     int mask);
void reconcile_count(struct reconciler *reconciler, const Pb__Inode *inode, int sign);

/* Makes an inode like the snapshot's; a directory stays empty. In a dry run *ino gets 0. */
int reconcile_make(struct reconciler *reconciler, uint64_t directory, const struct tree_list *trees,
                   ProtobufCBinaryData name, const Pb__Inode *old, uint64_t *ino);
/* Gives it the snapshot's owners, mode, times and xattrs. If any differ, `may` must hold. */
int reconcile_conform(struct reconciler *reconciler, const Pb__Inode *live, const Pb__Inode *old,
                      bool may);
