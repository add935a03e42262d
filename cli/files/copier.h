/* copier.h: copies files and trees, and leaves in place what is there and equal already. */
#pragma once
#include "cli/files/walk.h"

struct copier {
    bool mirror; /* also removes what the original lacks, and what is of another kind */
    unsigned jobs;
    struct progress *progress;
    bool in_transaction; /* where nobody sees a file before it is whole */

    atomic_bool one_by_one; /* copy_in_bulk() has failed */
    struct links *links;
    atomic_bool warned; /* of a filesystem without xattrs */
};

/* Why `from` cannot be copied to be `to`, or NULL. */
const char *copier_objection(const struct copier *copier, const char *from, const char *to);

/* Makes each of `to` a copy of the same place in `from`; both end with NULL. Says what it cannot
 * do, goes on, and returns whether all went well. */
bool copier_run(struct copier *copier, char *const *from, char *const *to);

/* ---- Between copier.c, which does directories, and leaf.c, which does all else ---- */

/* `existing` is what has the copy's name, but is no directory; or NULL. */
void copy_leaf(const struct spot *spot, const struct original *original,
               const struct stat *existing);

/* attributes_copy(), which reports its failure. */
bool copy_attributes(const struct spot *spot, const struct original *original, int fd);

/* bulk.c: makes the whole copy of a directory whose name is free, or else nothing. Says which. */
bool copy_in_bulk(const struct spot *spot, const struct original *original);

/* ---- links.c ---- */

struct links;

struct links *links_create(void);
void links_destroy(struct links *links);

/* The first copy that was made of such a file. */
struct first_copy {
    struct branch *branch;
    char *name;
    struct stat status;
};

/* Gives the original's first copy, and waits while that is being made. NULL means that it is for
 * the caller to make, who must then call links_publish(), with a spot if there is a copy now. */
const struct first_copy *links_find(struct links *links, const struct stat *original);
void links_publish(struct links *links, const struct stat *original, const struct spot *copy);

/* A file that is there already can stand for one original only. True for the first to ask. */
bool links_claim(struct links *links, const struct stat *existing);
