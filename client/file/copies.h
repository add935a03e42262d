/*
 * copies.h: how many copies a file has, and where they are, as extended attributes that are not
 * listed. So `rfs copies` and `rfs locate` need no key, and the kernel checks the path and the
 * user.
 */
#pragma once
#include "client/client.h"

/* "2", "default", "2 lazy". When read, "default" is followed by its number: "default 3 lazy". */
#define COPIES_XATTR "rfs.copies"

/* With a decimal offset after it: a packed pb.Locations from there on. Cannot be set. */
#define LOCATE_XATTR "rfs.locate."

/* Both wait. Only one who could chmod may set; others get -EPERM. */
int copies_getxattr(struct client *client, uint64_t ino, const char *name, GBytes **out);
int copies_setxattr(struct client *client, const struct client_credentials *who, uint64_t ino,
                    const char *name, struct span value);

/* What LOCATE_XATTR gives, for one who has no client. Waits. */
int copies_locate(struct router *router, uint64_t ino, uint64_t from, GBytes **out);
