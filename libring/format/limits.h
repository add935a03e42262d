/* limits.h: the bounds that every program enforces. docs/reference/limits.md lists them for users.
 */
#pragma once
#include "base/units.h"

#define PROTOCOL_VERSION 1
#define FORMAT_VERSION 1

#define HEAD_BYTES_MAX (16 * MIB) /* of a message */
#define DATA_BYTES_MAX (16 * MIB)

#define PARTITIONS_MIN 2
#define PARTITIONS_MAX 65536
#define COPIES_MAX 8

#define NAME_BYTES_MAX 255
#define SYMLINK_BYTES_MAX 4095
#define WALK_BYTES_MAX 4095 /* of a path */
#define WALK_SYMLINKS_MAX 40
#define LINKS_MAX 65000      /* names of one file */
#define MOVE_DEPTH_MAX 16384 /* directories above one that another is moved into */
#define XATTR_NAME_BYTES_MAX 255
#define XATTR_VALUE_BYTES_MAX (64 * KIB)
#define XATTR_LIST_BYTES_MAX (64 * KIB)   /* the names of one inode */
#define XATTR_TOTAL_BYTES_MAX (256 * KIB) /* the names and values of one inode */
#define FILE_BYTES_MAX ((uint64_t)INT64_MAX)
#define INLINE_BYTES_MAX (64 * KIB)
#define PARK_BYTES_MAX (64 * KIB) /* of one commit */
#define PARTITION_PARKED_BYTES_MAX (16 * MIB)
#define SLICE_BYTES_MAX (64 * MIB)
#define RETRY_SLOTS_MAX 4096 /* changes that one client may have under way */

#define TREE_DEPTH_MAX 16 /* trees within one another */
#define SNAPSHOTS_MAX 4096
#define BACKUPS_BEYOND_MAX 64   /* so that users' snapshots cannot prevent a backup */
#define GENERATION_MAX 0xffffff /* snapshots ever begun */
#define SCHEDULES_MAX 1024
#define QUOTAS_MAX 65536
#define RESERVED_RANGES_MAX 64 /* of one file */

/* Of one transaction. */
#define TRANSACTION_ITEMS_MAX 100000 /* names and inodes, seen or changed */
#define TRANSACTION_BYTES_MAX                                                                      \
    (8 * MIB)                        /* of its description, and of its changes to a partition      \
                                      */
#define EDIT_EXTENTS_MAX 16384       /* that a file which was there before gains, or loses */
#define DRAFT_SHIFT INLINE_BYTES_MAX /* so that no byte of an edit is inline */
