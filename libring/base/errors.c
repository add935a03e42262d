#include "base/errors.h"

#include <glib.h>

const char *error_text(int error)
{
    switch (-error) {
    case ERR_NOT_WRITER:
        return "the slice is no longer this client's to write";
    case ERR_BORROWED:
        return "the slice's record is in another partition";
    case ERR_MISMATCH: /* and ERR_NAME_TAKEN */
        return "a name or a file is not as expected";
    case ERR_NOT_PRIMARY:
        return "another server answers for the partition now";
    case ERR_RUN_AGAIN:
        return "the work has to start afresh";
    case ERR_OVERLOADED:
        return "the server has too many requests under way";
    case ERR_NO_REPLY:
        return "no answer";
    case ERR_NO_BANK:
        return "no server gives out space just now";
    case ERR_SUPERSEDED:
        return "a later request has taken its place";
    case ERR_UNFINISHED:
        return "work that it needs is still under way";
    case ERR_FOREIGN_STORE:
        return "the folder is another server's, or of an unknown format";
    case ERR_FENCED: /* and ERR_TOKEN_EXPIRED */
        return "the client's lock or token has expired";
    case ERR_STARTING:
        return "the server is still starting";
    default:
        return g_strerror(-error);
    }
}
