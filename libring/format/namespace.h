/* namespace.h: the methods on names and attributes, numbers 100 to 169. */
#pragma once
#include "format/method.h"
#include "format/namespace.pb-c.h"

/* A call on an inode that is gone gives -ESTALE. */
extern const struct rpc_method method_lookup, method_getattr, method_list, method_getxattrs;
extern const struct rpc_method method_create, method_link, method_remove, method_rename;
extern const struct rpc_method method_setattr, method_setxattr;
/* Any partition will do. Gives -ERR_MISMATCH if something is no longer as it was seen. */
extern const struct rpc_method method_transact;

/* Between metaservers. */
extern const struct rpc_method method_prepare, method_finish, method_outcome;
extern const struct rpc_method method_parts_on_disk, method_intents;
extern const struct rpc_method method_amend; /* routed to the directory */

/* Pages through every key of a partition. */
extern const struct rpc_method method_dump;

static inline Pb__Written written_as(const Pb__Inode *inode)
{
    Pb__Written written = PB__WRITTEN__INIT;
    written.ino = inode->ino;
    written.data_version = inode->data_version;
    written.loss_count = inode->loss_count;
    written.cut_epoch = inode->cut_epoch;
    return written;
}

/* Is the inode not as it should be, after `written` and at least so many further changes? */
static inline bool written_is_lost(const Pb__Written *written, const Pb__Inode *inode,
                                   unsigned changes)
{
    return inode->data_version < written->data_version + changes ||
           inode->loss_count != written->loss_count ||
           (inode->cut_epoch > written->cut_epoch && inode->version_at_cut < written->data_version);
}
