/* access.h: what a user may do to an inode, by its mode and its POSIX ACL, as Linux decides it. */
#pragma once
#include "client/client.h"

/* client_access() for an inode whose attributes are at hand. */
int access_check(struct client *client, const struct client_credentials *who,
                 const struct stat *stat, int mask);
