/* pump.h: stores and commits a file's closed batches, in order, in a fiber of its own. */
#pragma once
#include "client/file/node.h"

/* Does not wait. A batch that cannot be committed is dropped, and the node keeps the error. */
void pump_start(struct node *node);
