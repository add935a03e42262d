/* threads.c: verbs by which a thread prepares its next call, which cannot say so by itself. */
#include "base/checksum.h"
#include "fuse/control/call.h"

#define PERMIT_LIFE_NS SECONDS(1)
#define MARKS_MAX 4096
/* For threads that died. One that lives may wait out an outage. */
#define MARK_LIFE_NS SECONDS(3600)

/* With the user in it, a thread's id that is used again passes nothing to somebody else. */
static uint64_t thread_of(fuse_req_t request)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    return (uint64_t)context->uid << 32 | (uint32_t)context->pid;
}

/* ---- Permits: client/io/control.h says how a program gets one ---- */

int give_permit(struct call *call)
{
    struct control *control = call->mount->control;
    control->permits[control->permits_given++ % PERMITS_MAX] = (struct permit){
        .ino = call->ino,
        .is_admins = g_str_equal(call->name, CONTROL_ADMIN_PERMIT_XATTR),
        .thread = thread_of(call->request),
        .digest = checksum(call->value.data, call->value.size),
        .until_ns = env_after(call->mount->env, PERMIT_LIFE_NS),
    };
    return 0;
}

struct permit permit_take(const struct call *call, uint64_t ino)
{
    struct permit *permits = call->mount->control->permits;
    uint64_t digest = checksum(call->value.data, call->value.size);
    uint64_t thread = thread_of(call->request), now_ns = env_now(call->mount->env);
    for (struct permit *permit = permits; permit < permits + PERMITS_MAX; permit++) {
        if (permit->until_ns > now_ns && permit->digest == digest && permit->thread == thread &&
            (!ino || permit->ino == ino)) {
            permit->until_ns = 0;
            return *permit;
        }
    }
    return (struct permit){0};
}

/* ---- RENAME_NOREPLACE, for languages without renameat2 ---- */

struct mark {
    uint64_t thread; /* first, as the key of its table */
    uint64_t until_ns;
};

static gboolean has_expired(void *key, void *mark, void *env)
{
    return ((struct mark *)mark)->until_ns <= env_now(env);
}

bool control_wants_noreplace(fuse_req_t request)
{
    struct mount *mount = mount_of(request);
    struct mark *mark =
        g_hash_table_lookup(mount->control->noreplace, &(uint64_t){thread_of(request)});
    return mark && !has_expired(NULL, mark, mount->env);
}

void control_clear_noreplace(fuse_req_t request)
{
    g_hash_table_remove(mount_of(request)->control->noreplace, &(uint64_t){thread_of(request)});
}

int clear_noreplace(struct call *call)
{
    control_clear_noreplace(call->request);
    return 0;
}

int set_noreplace(struct call *call)
{
    GHashTable *marks = call->mount->control->noreplace;
    if (fuse_req_ctx(call->request)->pid == 0)
        return -ESRCH; /* from a pid namespace that we cannot see into */
    clear_noreplace(call);
    if (g_hash_table_size(marks) >= MARKS_MAX &&
        g_hash_table_foreach_remove(marks, has_expired, call->mount->env) == 0)
        return -ENOBUFS;
    struct mark mark = {thread_of(call->request), env_after(call->mount->env, MARK_LIFE_NS)};
    g_hash_table_add(marks, g_memdup2(&mark, sizeof mark));
    return 0;
}
