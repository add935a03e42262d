/*
 * xattrs.h: the rules for an inode's xattrs, and for the mode that its ACL is tied to. Servers
 * apply them, and so does a transaction for what it shows. A changed list borrows from the
 * arguments and from the arena.
 */
#pragma once
#include "format/acl.h"
#include "format/message.h"
#include "format/namespace.pb-c.h"

Pb__Xattr *xattr_find(const Pb__Xattrs *xattrs, struct span name); /* or NULL */

/* Carries the request out, which may change the mode too. Gives setxattr(2)'s errors. Returns 1 if
 * the list has the name afterwards, and else 0. */
int xattrs_change(Pb__Xattrs *xattrs, uint32_t *mode, const Pb__SetXattrRequest *request,
                  struct arena *arena);

/* Makes the access ACL give this mode. Returns false if there is none. */
bool xattrs_follow_mode(Pb__Xattrs *xattrs, uint32_t mode, struct arena *arena);

/* Applies a directory's default ACL, or else the umask, to a new inode's mode and empty list.
 * `above` may be NULL. */
void xattrs_inherit(Pb__Xattrs *xattrs, uint32_t *mode, const Pb__Xattrs *above, uint32_t umask,
                    struct arena *arena);
