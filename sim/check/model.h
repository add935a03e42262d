/*
 * model.h: a filesystem so small that it is plainly right, to compare RFS with.
 *
 * Inodes are known by a tag, 0 for the root, and every directory has room for the same few names.
 */
#pragma once
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

enum { MODEL_NAMES = 4, MODEL_INODES = 250 };
enum { TAG_ROOT = 0, TAG_NONE = 0 /* in an entry */, TAG_UNSEEN = 255 };

/* All zeros for one that does not exist, or has lost its last name. */
struct model_inode {
    uint16_t mode, xattr; /* an xattr of 0 is none */
    uint8_t links;        /* 1 for a directory */
    uint8_t parent;       /* of a directory */
    uint8_t entries[MODEL_NAMES];
};

struct model {
    struct model_inode inodes[MODEL_INODES];
};

enum call_kind {
    CALL_MAKE,     /* `inode` with mode `value`, at the name */
    CALL_LINK,     /* `inode` at the name */
    CALL_UNLINK,   /* the name */
    CALL_RMDIR,    /* the name */
    CALL_RENAME,   /* the name to the other, with `flags` */
    CALL_CHMOD,    /* `inode` to the permissions `value` */
    CALL_SETXATTR, /* `inode` to `value` with `flags`; 0 removes it */
    CALL_LOOKUP,   /* found `inode` at the name */
    CALL_GETATTR,  /* found that `inode` has mode `value`, `links` and `parent` */
    CALL_GETXATTR, /* found that `inode` has `value` */
};

/* A call, with its outcome. */
struct call {
    enum call_kind kind;
    uint8_t inode, directory, name, to_directory, to_name, links, parent;
    uint16_t value;
    unsigned flags;
    int result;
    bool in_doubt; /* it never got an answer, so it may take effect at any later time, or not */

    uint64_t began, ended; /* ticks of one counter */
    uint64_t began_ns, ended_ns;
    const char *caller;
    uint64_t listed_ino; /* of a lookup that was really a listing, which does not show tags */
};

/* Does this call, as it ended, leave every model as it was? */
bool call_only_reads(const struct call *call);

/* Could the call have had its outcome in this model? One in doubt counts as having succeeded.
 * A lookup that found TAG_UNSEEN matches any inode whose `seen` is false. */
bool model_allows(const struct model *model, const struct call *call, const bool *seen);

/* Makes the change of a call that the model allows. */
void model_apply(struct model *model, const struct call *call);

bool call_concerns(const struct call *call, uint8_t tag);

/* Both are to be freed. */
char *call_describe(const struct call *call);
char *model_describe(const struct model *model, uint8_t tag);
