/* copier.h: copies files and trees, and leaves in place what is there and equal already. */
#pragma once
#include "cli/files/attributes.h"
#include "cli/files/links.h"

struct copier {
    bool mirror; /* also removes what the original lacks, and what is of another kind */
    unsigned jobs;
    struct progress *progress;

    struct links *links;
    atomic_bool warned; /* of a filesystem without xattrs */
};

/* Why `from` cannot be copied to be `to`, or NULL. */
const char *copier_objection(const struct copier *copier, const char *from, const char *to);

/* Makes each of `to` a copy of the same place in `from`; both end with NULL. Says what it cannot
 * do, goes on, and returns whether all went well. */
bool copier_run(struct copier *copier, char *const *from, char *const *to);

/* ---- Between copier.c, which does directories, leaf.c, which does all else, and content.c ---- */

/* `existing` is what has the copy's name, but is no directory; or NULL. */
void copy_leaf(const struct spot *spot, const struct original *original,
               const struct stat *existing);

/* attributes_copy(), which reports its failure. */
bool copy_attributes(const struct spot *spot, const struct original *original, int fd);

/* Have the first `length` bytes of both the same fingerprint? False too if that cannot be told. */
bool content_equal(int a, int b, uint64_t length);

/* Extends `to`, which has the first `offset` bytes of `from`, to `size`, in order and with the same
 * holes. Where the filesystem can, they share the bytes. Returns 0 or a negative errno. */
int content_copy(int from, int to, uint64_t offset, uint64_t size, struct progress *progress);
