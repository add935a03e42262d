/*
 * The plans for unlink and rmdir. A file that loses its last name becomes an orphan, which lives
 * while a client has it open. Only a directory's own partition knows whether it is empty, so that
 * is for its step to find.
 */
#include "metaserver/namespace/plan.h"

static int plan_removal(struct plan *plan, const Pb__RemoveRequest *request, bool of_directory)
{
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    Pb__Entry entry;
    int error = inode_load_directory(plan->op, request->directory, &directory);
    if (!error)
        error = entry_load(plan->op, request->directory, name, &entry);
    if (error)
        return error;
    if (!entry.ino || (request->only_ino && request->only_ino != entry.ino))
        return -ENOENT;
    if (S_ISDIR(entry.type) != of_directory)
        return of_directory ? -ENOTDIR : -EISDIR;

    Pb__RelinkStep *relink = plan_relink(plan, entry.ino);
    relink->old_directory = request->directory;
    relink->old_name = request->name;
    plan_set_entry(plan, request->directory, name, entry, NO_ENTRY);
    plan->mismatch_result = -EIO; /* nothing was guessed, so the entry and its inode disagree */
    return 0;
}

int plan_unlink(struct plan *plan, const void *request)
{
    return plan_removal(plan, request, false);
}

int plan_rmdir(struct plan *plan, const void *request)
{
    return plan_removal(plan, request, true);
}
