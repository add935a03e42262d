/* fingerprint.h: the fingerprint (base/checksum.h) of an open file, on RFS or anywhere else. */
#pragma once
#include <stdatomic.h>
#include <stdbool.h>

#include "client/file/sum.h"

/*
 * Sums the first `length` bytes of a regular file, or all if it has fewer. A mount of RFS is asked;
 * any other file is read, but for its holes, and *read_bytes, unless NULL, grows meanwhile. Blocks,
 * and moves the file's offset. Returns 0 or a negative errno.
 */
int fingerprint_file(int fd, uint64_t length, _Atomic uint64_t *read_bytes, uint64_t *out);
