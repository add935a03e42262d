/*
 * sweep.h: removes an expired inode as `rm -rf` would if whoever set the expiry ran it now. It uses
 * the calls that a client would use, so a new primary just starts again.
 */
#pragma once
#include "format/inode.pb-c.h"
#include "metaserver/partition/engine.h"

/* For an inode of one of this server's partitions. Waits. After 0, either the inode has no name any
 * more, or `stop` says why something stays. */
int sweep_inode(struct engine *engine, uint64_t ino, Pb__ExpiryStop *stop);
