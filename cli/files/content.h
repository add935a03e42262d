/* content.h: copies and compares the bytes of open regular files. */
#pragma once
#include "cli/files/inode.h"
#include "cli/files/progress.h"

/* Have the first `length` bytes of both the same fingerprint? False too if that cannot be told. */
bool content_equal(int a, int b, uint64_t length);

/* Extends `to`, which has the first `offset` bytes of `from`, to `size`, in order and with the same
 * holes. Where the filesystem can, they share the bytes. Returns 0 or a negative errno. */
int content_copy(int from, int to, uint64_t offset, uint64_t size, struct progress *progress);
