/*
 * caller.c: who is behind a request. The kernel names only the user, the group and the thread, so
 * the groups, capabilities and user namespace come from /proc. The thread is waiting for our
 * answer, and can change none of them meanwhile.
 */
#include <unistd.h>

#include "fuse/proc/process.h"
#include "fuse/rights/rights.h"

char *caller_read_proc(fuse_req_t request, const char *name)
{
    pid_t thread = fuse_req_ctx(request)->pid;
    return thread && process_ids_are_ours() ? process_read(thread, name) : NULL;
}

static bool shares_our_user_namespace(pid_t thread)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/ns/user", thread);
    struct stat ours, theirs;
    if (stat("/proc/self/ns/user", &ours) != 0)
        return errno == ENOENT; /* This kernel has only one. */
    return stat(path, &theirs) == 0 && ours.st_ino == theirs.st_ino;
}

static uint32_t *ranges_of(pid_t thread, const char *map, size_t *count)
{
    g_autofree char *text = process_read(thread, map);
    return identity_ranges(text, count);
}

void caller_identify(fuse_req_t request, caller *out)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    pid_t thread = context->pid;
    *out = (caller){{context->uid, context->gid, .powers = &out->powers}, false, PB__POWERS__INIT};
    g_autofree char *status = caller_read_proc(request, "status");
    /* Not so if the kernel acts under other credentials than the thread's, as overlayfs does, or if
     * root has been squashed. */
    out->is_known = identity_acts_as(status, context->uid, context->gid);
    if (!out->is_known)
        return;

    out->who.groups = identity_groups(status, &out->who.group_count);
    Pb__Powers *powers = &out->powers;
    powers->capabilities = identity_capabilities(status);
    if (powers->capabilities && !shares_our_user_namespace(thread)) {
        powers->confined = true;
        powers->uids = ranges_of(thread, "uid_map", &powers->n_uids);
        powers->gids = ranges_of(thread, "gid_map", &powers->n_gids);
    }
}

void caller_clear(caller *it)
{
    g_free((void *)it->who.groups);
    g_free(it->powers.uids);
    g_free(it->powers.gids);
}

bool caller_is_capable(fuse_req_t request, int capability)
{
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    return rights_capable(&it.who, capability);
}
