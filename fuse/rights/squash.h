/*
 * squash.h: makes root act as nobody, on a mount whose key says so.
 *
 * The kernel lets root do anything, and servers cannot tell root's calls from those of a file's
 * owner. They guard what is root's own; this refuses root what belongs to other users.
 */
#pragma once
#include "fuse/request.h"

bool squash_is_on(struct mount *mount);

/* For a request of uid 0: turns it into one of nobody, and gives the error that it has earned. */
int squash_request(struct client *client, struct fuse_in_header *header);
