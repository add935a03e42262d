/* rules.h: what each method needs of a key with limits. A method with no rule is refused. */
#pragma once
#include "metaserver/partition/op.h"

/* One request under a named key. A check may alter `body`, to ask for less than the caller did. */
struct visit {
    struct engine *engine;
    struct rpc_call *call;
    void *body;
    struct key_terms key;
    uint32_t snapshot; /* in which other partitions are asked about inodes, or 0 */
};

/* An inode as the checks need it. */
struct subject {
    const Pb__Inode *inode;
    const Pb__Xattrs *xattrs; /* only under a key that squashes root, and if it has any */
};

struct rule {
    const struct rpc_method *method;
    bool changes; /* a read-only key is refused */

    /* Where in the request these numbers are, or 0. */
    size_t client_at; /* a client's id, which must be one of this key's */
    size_t inode_at;  /* an inode of the op's partition, which must be in the key's tree */
    size_t owned_at;  /* an inode of any partition, whose owner alone may make the request */

    /* For that inode, under a key that squashes root. */
    int needs; /* of R_OK, W_OK and X_OK */
    int (*squash)(const struct visit *visit, struct subject subject);

    /* Runs in the gate, for what lies in other partitions or is done before the op. */
    int (*ahead)(const struct visit *visit);
};

const struct rule *rule_of(const struct rpc_method *method); /* or NULL */

/* Gives -EACCES unless the inode is in the key's tree, and allows a squashed root what it needs. */
int rule_check_subject(const struct visit *visit, struct subject subject, int needs);

int rule_check_owner(const struct visit *visit, uint64_t ino); /* in the gate */

/* ---- squash.c ---- */

/* `needs` is of R_OK, W_OK and X_OK. */
bool squash_allows(struct subject subject, int needs);

/* Must the inode's owner be asked before a name of this directory is removed or replaced? */
bool squash_heeds_sticky(const Pb__Inode *directory);

/* For struct rule. */
int squash_lookup(const struct visit *visit, struct subject directory);
int squash_list(const struct visit *visit, struct subject directory);
int squash_getattr(const struct visit *visit, struct subject subject);
int squash_create(const struct visit *visit, struct subject directory);
int squash_setattr(const struct visit *visit, struct subject subject);
int squash_setxattr(const struct visit *visit, struct subject subject);
int squash_write(const struct visit *visit, struct subject file);
int squash_commit(const struct visit *visit, struct subject file);
