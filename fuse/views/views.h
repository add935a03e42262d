/*
 * views.h: snapshots and transactions within a mount. Each view is a struct mount of its own, whose
 * client is a face (client/view/view.h), so the usual handlers serve it. Its inodes have node ids
 * of their own, which are turned into inode numbers before a handler sees the request.
 */
#pragma once

#include <linux/fuse.h>

#include "fuse/mount.h"

struct views *views_create(struct mount *mount);
void views_destroy(struct views *views); /* after the client */

/* Around each request, in its fiber. Entering gives -EXDEV for one that joins two views. */
int views_enter(struct views *views, struct fuse_in_header *header, struct mount **out);
void views_leave(struct views *views);
/* Leaves the view that the request is in, for the one of another node that it names. */
void views_switch(struct views *views, uint64_t node_id);

/* Has the kernel drop the attributes and the pages of a file of the mount or the view. Waits. */
void views_drop_inode(struct mount *mount, uint64_t ino, uint64_t until_ns);

/* Looks up a name that the live directory lacks: the snapshot directory, or a transaction. */
int views_lookup(fuse_req_t request, uint64_t directory, const char *name,
                 struct fuse_entry_param *out);
bool views_may_have_name(struct mount *mount, const char *name); /* could that find it? */
/* Returns false unless the node is a view's. */
bool views_forget(struct views *views, uint64_t node_id, uint64_t lookups);

/* As the calls of kernel_cache.h, for a mount or a view. The second may change the attributes:
 * see nosuid_strip(). Those `for_getattr` must be the answer to one. */
struct fuse_entry_param views_give_entry(struct mount *mount, uint64_t directory, struct span name,
                                         const struct client_entry *entry);
double views_give_attr(struct mount *mount, struct client_attr *attr, bool for_getattr);
uint64_t views_shown_ino(struct mount *mount, uint64_t ino);

/* Must a request for the file's capabilities, with this much room, be told that it has none? */
bool views_hide_capabilities(struct mount *mount, uint64_t ino, size_t value_bytes);

/* Begins a transaction, which this user and root find in the mount's root under *name. */
struct mount *views_begin(struct views *views, uid_t uid, const char **name);
/* As transaction_review(), with paths from the mount's root. Waits. */
int views_review(struct mount *transaction, GBytes **out);
/* Aborts it unless it has ended, and takes the name away. Waits. */
void views_end(struct mount *transaction);
