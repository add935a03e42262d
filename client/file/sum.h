/* sum.h: a file's fingerprint (base/checksum.h), from the CRCs that chunkservers keep. */
#pragma once
#include "client/client.h"

#define SUM_WHOLE_FILE UINT64_MAX

/* On a mount: the fingerprint as 16 hex digits. With ".LENGTH" after it, that of the first bytes.
 */
#define SUM_XATTR "user.rfs.sum"

/*
 * Gives the fingerprint that the first `length` bytes of a regular file, or all if it has fewer,
 * had at one moment of the call. Waits and fails as a read does; also gives -EISDIR or -EINVAL for
 * other kinds of inode, and -EBUSY if the file changed under each of several tries.
 */
int client_sum(struct client *client, uint64_t ino, uint64_t length, uint64_t *out);

/* One try of that, for the tables of operations. */
struct sum;
int sum_live(struct sum *sum);
int sum_snapshot(struct sum *sum);
/* For a transaction, whose files need not be what the servers have under their numbers. */
int sum_by_reading(struct sum *sum);
