/*
 * passes.h: the kernel's word that a request comes through a writable mount. client/io/control.h
 * says how a program gets one. A pass is for one request of one thread, and soon runs out.
 */
#pragma once
#include "fuse/mount.h"

struct pass {
    uint64_t ino; /* on which it was set; 0 for no pass */
    bool is_admins;
};

bool passes_is_xattr(const char *name);
/* Gives -EOPNOTSUPP in a snapshot or a transaction. */
int passes_give(fuse_req_t request, uint64_t ino, const char *name, struct span packed_request);
/* Takes the caller's pass for the request on this inode, or with an `ino` of 0 on any. */
struct pass passes_take(fuse_req_t request, uint64_t ino, struct span packed_request);
