/* bulk.h: the methods that make many files at once, numbers 170 to 179. */
#pragma once
#include "format/bulk.pb-c.h"
#include "format/method.h"

#define LOT_NUMBERS_MAX 256
#define FILL_FILES_MAX 256
#define FILL_XATTRS_MAX 64 /* of each */

/* Both give -EOPNOTSUPP until every metaserver has been upgraded. */
extern const struct rpc_method method_lot;
/* All or nothing. Gives -ERR_NOT_WRITER and -ERR_NOT_INLINE as a commit does. */
extern const struct rpc_method method_fill;
