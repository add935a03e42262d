/* A file that loses its last name becomes an orphan, which lives while a client has it open. */
#include <sys/stat.h>

#include "metaserver/namespace/plan.h"

int unlink_find(struct plan *plan, const Pb__RemoveRequest *request, Pb__Entry *out)
{
    Pb__Inode *directory;
    int error = inode_load_directory(plan->op, request->directory, &directory);
    if (!error)
        error = entry_load(plan->op, request->directory, span_of_field(request->name), out);
    if (error)
        return error;
    return !out->ino || (request->only_ino && request->only_ino != out->ino) ? -ENOENT : 0;
}

void unlink_entry(struct plan *plan, const Pb__RemoveRequest *request, Pb__Entry entry)
{
    Pb__RelinkStep *relink = plan_relink(plan, entry.ino);
    relink->old_directory = request->directory;
    relink->old_name = request->name;
    plan_set_entry(plan, request->directory, span_of_field(request->name), entry, NO_ENTRY);
    plan->mismatch_result = -EIO; /* nothing was guessed, so the entry and its inode disagree */
}

int plan_unlink(struct plan *plan, const void *request)
{
    Pb__Entry entry;
    int error = unlink_find(plan, request, &entry);
    if (error || S_ISDIR(entry.type))
        return error ? error : -EISDIR;
    unlink_entry(plan, request, entry);
    return 0;
}
