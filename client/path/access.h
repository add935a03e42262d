/* access.h: finds what rights.h needs to know of an inode, and asks it. */
#pragma once
#include "client/client.h"

/* Is it allowed, whatever ACL the inode may have? */
bool access_is_plain(const struct client_credentials *who, const struct stat *stat, int mask);

/* client_access() for an inode whose attributes are at hand. */
int access_check(struct client *client, const struct client_credentials *who,
                 const struct stat *stat, int mask);
