/* remover.h: removes trees. It follows no symbolic link, and enters no other filesystem. */
#pragma once
#include "cli/files/walk.h"

struct removal {
    bool recursive;
    bool missing_is_fine;
    bool unlock; /* the caller's own directories go even if their modes forbid changes */
    unsigned jobs;
    struct progress *progress;
    const struct spot *within; /* if the paths are in this spot's directory on the side TO */
};

/* `paths` ends with NULL. Says what it cannot remove, goes on, and returns whether all is gone. */
bool remove_trees(const struct removal *removal, char *const *paths);
