/* layouts.h: where the bytes of some files are, so that their readers need not ask the primary. */
#pragma once
#include "client/session/session.h"
#include "format/content.h"

#define LAYOUT_SLOTS 256

/* All zeros is empty. */
struct layouts {
    struct kept_layout {
        Pb__ExtentsReply *reply;
        uint64_t until_ns;
    } slots[LAYOUT_SLOTS];
};

/* The extents of the file in this state or a later one; NULL if it is not worth it, or they cannot
 * be had. May wait. The result is valid until the next wait. */
Pb__ExtentsReply *layouts_get(struct layouts *layouts, struct client *client,
                              const Pb__Inode *inode);

void layouts_clear(struct layouts *layouts);
