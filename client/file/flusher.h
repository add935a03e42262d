/* flusher.h: stores and commits a file's closed buffers, in order, in a fiber of its own. */
#pragma once
#include "client/file/node.h"

/* Does not wait. A buffer that cannot be committed is dropped, and the node keeps the error. */
void flusher_start(struct node *node);
