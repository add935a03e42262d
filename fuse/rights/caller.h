/*
 * caller.h: who is behind a request. The kernel names only the user, the group and the thread, so
 * the groups, capabilities and user namespace come from /proc. The thread is waiting for our
 * answer, and can change none of them meanwhile.
 */
#pragma once
#include "client/rights.h"
#include "fuse/mount.h"

/* Declare as g_auto(caller) it = {0}, and do not move it. */
typedef struct {
    struct client_credentials who;
    bool is_known; /* if not, it has no capability and no other group */
    Pb__Powers powers;
} caller;

void caller_identify(fuse_req_t request, caller *out);
void caller_clear(caller *it);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(caller, caller_clear)

/* The text of that file of the thread's in /proc, or NULL. For g_free(). */
char *caller_read_proc(fuse_req_t request, const char *name);

bool caller_is_capable(fuse_req_t request, int capability);
