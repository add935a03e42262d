/* content.h: what files hold: inline bytes, extents, and the records of their slices. */
#pragma once
#include "metaserver/namespace/op.h"
#include "wire/content.h"

void content_start(struct metaserver *server); /* sets server->content */
void content_destroy(struct content *content);

/* What method_data_health answers. */
Pb__DataHealth content_health(const struct content *content);

/* An Attr's `layout`: empty unless the file has a few extents, and they can be read now. */
struct span content_short_layout(struct op *op, const Pb__Inode *inode);

/* These serve the namespace's handlers. They update `inode`, which the caller then saves. */

/* Gives a regular file this size. Sets no time. Gives -EINPROGRESS if the file cannot grow until an
 * earlier truncation is finished. */
int content_truncate(struct op *op, Pb__Inode *inode, uint64_t size);

/* Frees a bounded part of what an orphan holds, and says whether that was the last. */
int content_release(struct op *op, Pb__Inode *inode, bool *done);

/* The file's `copies` or `lazy` has changed. */
int content_copies_changed(struct op *op, Pb__Inode *inode);
