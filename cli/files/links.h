/* links.h: what a copy remembers of files with several names. Any thread may call. */
#pragma once
#include "cli/files/walk.h"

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
