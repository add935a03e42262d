/*
 * squash.h: what a machine may do whose key squashes root.
 *
 * It still names its other users and groups, so it may pose as the owner of anything but what is
 * root's. The server therefore allows just what some user other than root, in any groups but
 * root's, could do.
 */
#pragma once
#include "metaserver/access/rules.h"

/* `needs` is of R_OK, W_OK and X_OK. */
bool squash_allows(struct subject subject, int needs);

/* Must the inode's owner be asked before a name of this directory is removed or replaced? */
bool squash_heeds_sticky(const Pb__Inode *directory);

/* For struct rule. */
int squash_lookup(const struct visit *visit, struct subject directory);
int squash_list(const struct visit *visit, struct subject directory);
int squash_getattr(const struct visit *visit, struct subject subject);
int squash_create(const struct visit *visit, struct subject directory);
int squash_setattr(const struct visit *visit, struct subject subject);
int squash_setxattr(const struct visit *visit, struct subject subject);
int squash_write(const struct visit *visit, struct subject file);
int squash_commit(const struct visit *visit, struct subject file);
