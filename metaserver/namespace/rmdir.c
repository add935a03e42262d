/* Only a directory's own partition knows whether it is empty, so that is for its step to find. */
#include <sys/stat.h>

#include "metaserver/namespace/plan.h"

int plan_rmdir(struct plan *plan, const void *request)
{
    Pb__Entry entry;
    int error = unlink_find(plan, request, &entry);
    if (error || !S_ISDIR(entry.type))
        return error ? error : -ENOTDIR;
    unlink_entry(plan, request, entry);
    return 0;
}
