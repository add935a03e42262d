#include "fuse/passes.h"

#include "base/checksum.h"
#include "client/io/control.h"

#define PASSES_MAX 256 /* One that is pushed out, or runs out, is asked for again. */
#define PASS_LIFE_NS SECONDS(1)

static struct kept_pass {
    struct pass pass;
    uid_t uid;
    pid_t thread;
    uint64_t digest, until_ns;
} kept[PASSES_MAX];

bool passes_is_xattr(const char *name)
{
    return g_str_equal(name, CONTROL_PASS_XATTR) || g_str_equal(name, CONTROL_ADMIN_PASS_XATTR);
}

int passes_give(fuse_req_t request, uint64_t ino, const char *name, struct span packed_request)
{
    static unsigned given;
    const struct fuse_ctx *context = fuse_req_ctx(request);
    const struct mount *mount = mount_of(request);
    if (mount->is_view)
        return -EOPNOTSUPP;
    kept[given++ % PASSES_MAX] = (struct kept_pass){
        {ino, g_str_equal(name, CONTROL_ADMIN_PASS_XATTR)},
        context->uid,
        context->pid,
        checksum(packed_request.data, packed_request.size),
        env_after(mount->env, PASS_LIFE_NS),
    };
    return 0;
}

struct pass passes_take(fuse_req_t request, uint64_t ino, struct span packed_request)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    uint64_t digest = checksum(packed_request.data, packed_request.size);
    uint64_t now_ns = env_now(mount_of(request)->env);
    for (struct kept_pass *one = kept; one < kept + PASSES_MAX; one++) {
        if (one->until_ns > now_ns && one->digest == digest && one->uid == context->uid &&
            one->thread == context->pid && (!ino || one->pass.ino == ino)) {
            one->until_ns = 0;
            return one->pass;
        }
    }
    return (struct pass){0};
}
