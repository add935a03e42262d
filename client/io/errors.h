/* errors.h: keeps the results of base/errors.h, which only RFS's programs know, from users. */
#pragma once
#include <errno.h>
#include <stdint.h>

#include "base/errors.h"

/* Every result of the client passes here on its way to the kernel, or to a caller of librfs. Those
 * that share a number with a usual errno are for the client itself to deal with. */
static inline int64_t error_for_user(int64_t result)
{
    switch (result) {
    case -ERR_NO_REPLY:
        return -ETIMEDOUT; /* which says that the change may still take effect */
    case -ERR_NOT_WRITER:
    case -ERR_BORROWED:
    case -ERR_MISMATCH:
    case -ERR_NOT_PRIMARY:
    case -ERR_RUN_AGAIN:
    case -ERR_OVERLOADED:
    case -ERR_NO_BANK:
    case -ERR_SUPERSEDED:
    case -ERR_UNFINISHED:
    case -ERR_FOREIGN_STORE:
    case -ERR_FENCED:
    case -ERR_STARTING:
        return -EIO;
    default:
        return result;
    }
}
