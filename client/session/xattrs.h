/* xattrs.h: an inode's xattrs as messages, for views. */
#pragma once

#include "client/session/session.h"
#include "format/namespace.h"

/* For message_free(). */
int xattrs_copy(struct client *client, uint64_t ino, Pb__Xattrs **out);
int xattrs_change(struct client *client, const Pb__SetXattrRequest *request);
