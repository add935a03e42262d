/* inode.h: an inode's record, within an op. */
#pragma once
#include "metaserver/partition/op.h"

/* Gives -ESTALE if it is gone or of another partition. Waits for a transaction that has it. */
int inode_load(struct op *op, uint64_t ino, Pb__Inode **out);

/* What to return for an inode that has no record: -ESTALE, once it is sure not to be on its way. */
int inode_missing(struct op *op, uint64_t ino);

/* Stages it under a new version, has the leases on it recalled, and counts the change against its
 * quotas, which may fail the op. One of version 0 is new. */
void inode_save(struct op *op, Pb__Inode *inode);
/* The same, quicker, after a change of a directory's entries. Leases on its rights stay. */
void inode_stage(struct op *op, Pb__Inode *inode);

/* The mark (marks.h) that inode_save() sets when a file's bytes have changed. */
uint64_t inode_content_mark(uint64_t ino);

enum { INODE_ATIME = 1, INODE_MTIME = 2, INODE_CTIME = 4 };

/* Sets these times to the op's. */
void inode_touch(struct op *op, Pb__Inode *inode, unsigned times);

/* Makes the inode's part of a reply, with a lease if one can be had. */
int inode_describe(struct op *op, Pb__Inode *inode, bool with_content, Pb__Attr **out);

/* Loads an inode that has no name, even if it is partly removed. Gives -ESTALE for any other. Only
 * a hidden directory has links all the same. */
int inode_load_orphan(struct op *op, uint64_t ino, Pb__Inode **out);

/* Removes a bounded part of an orphan, and says whether it is gone now. */
int inode_reap(struct op *op, Pb__Inode *inode, bool *done);

/* inode_load() for a directory: -ENOTDIR if it is none, -ENOENT if it has been removed. */
int inode_load_directory(struct op *op, uint64_t ino, Pb__Inode **out);

/* Loads a directory with this path hash, if inode_describe() has seen one lately; else -ESTALE. */
int inode_load_by_path(struct op *op, uint64_t path_hash, Pb__Inode **out);

/* Gives an empty list if it has none. */
int inode_load_xattrs(struct op *op, const Pb__Inode *inode, Pb__Xattrs **out);

/* Stages them and updates `inode`, which the caller then saves. */
void inode_save_xattrs(struct op *op, Pb__Inode *inode, const Pb__Xattrs *xattrs);
