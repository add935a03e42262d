/*
 * mirror.h: makes a closed tree equal to one of its snapshots, by the calls that a client would
 * use. It goes by what it finds, so after a failure it is simply run again. A *rehearsal* changes
 * nothing, and gives the refusal that the real run would deserve.
 */
#pragma once

#include "client/path/rights.h"
#include "metaserver/trees/state.h"

struct mirror {
    struct engine *engine;
    Pb__Revert *revert; /* gets the counts */
    uint64_t pass, term;
    bool rehearsal;
    struct client_credentials who;

    /* What a rehearsal finds. */
    GTree *growth;        /* of accounts */
    GArray *doomed_trees; /* their roots */
    GBytes *obstacle;     /* the name that was refused, or NULL */

    GArray *folders;     /* still to be visited */
    GHashTable *twins;   /* of files with several names: the snapshot's number -> the live one */
    GHashTable *unnamed; /* likewise: a live number -> the names that it has lost */
    struct turns linking;
    int error;
};

void mirror_init(struct mirror *mirror, struct engine *engine, Pb__Revert *revert, uint64_t pass,
                 bool rehearsal);
void mirror_clear(struct mirror *mirror);
int mirror_run(struct mirror *mirror); /* waits */

/* Might the same work succeed later? */
bool mirror_error_passes(int error);

/* ---- mirror_inode.c. Each waits. `out` is the address of a pointer, for message_free(). ---- */

enum side { SIDE_LIVE, SIDE_SNAPSHOT };

/* Where an inode is counted. */
struct tree_list {
    uint64_t at[TREE_DEPTH_MAX];
    size_t count;
};

int mirror_ask(struct mirror *mirror, enum side side, const struct rpc_method *method, uint64_t ino,
               const void *body, void *out);
/* Does nothing in a rehearsal. */
int mirror_change(struct mirror *mirror, const struct rpc_method *method, uint64_t ino,
                  const void *body);
int mirror_get(struct mirror *mirror, enum side side, uint64_t ino, Pb__Inode **out);
/* Gives -EACCES unless the caller has these rights, or as the owner could take them. */
int mirror_access(struct mirror *mirror, enum side side, const Pb__Inode *inode, int mask);
void mirror_count(struct mirror *mirror, const Pb__Inode *inode, int sign);

/* Makes an inode like the snapshot's; a directory stays empty. In a rehearsal *ino gets 0. */
int mirror_make(struct mirror *mirror, uint64_t directory, const struct tree_list *trees,
                ProtobufCBinaryData name, const Pb__Inode *old, uint64_t *ino);
/* Gives it the snapshot's owners, mode, times and xattrs. If any differ, `may` must hold. */
int mirror_conform(struct mirror *mirror, const Pb__Inode *live, const Pb__Inode *old, bool may);
