#include "fuse/latch.h"

#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "fuse/process.h"
#include "fuse/synchrony.h"
#include "rpc/router.h"

#define RELIEF_NS MILLISECONDS(50)
#define LOOK_GAP_NS MILLISECONDS(5)
#define STUCK_LOOKS 3
#define SHUT_PATIENCE_NS                                                                           \
    SECONDS(1)               /* a remount that has the lock may be waiting for the change          \
                              */
#define FRESH_NS SECONDS(10) /* beyond the time in which the servers sync by themselves */

struct holder {
    pid_t id;
    int turns_fd;
    fuse_req_t request; /* that is kept unanswered, or NULL */
};

struct latch {
    struct mount *mount;
    struct holder holders[2];
    int error; /* of a child, after which the latch stays open */
    bool running;
    uint64_t until_ns;
    struct waitq changed;
};

/* ---- The children ---- */

/* Calls ustat(2) once for each byte that it reads, and exits with the first errno. */
static _Noreturn void hold(dev_t device)
{
#ifdef SYS_ustat
    uint64_t figures[8];
    for (char turn; read(STDIN_FILENO, &turn, 1) == 1;)
        if (syscall(SYS_ustat, (unsigned)device, figures) != 0)
            _exit(errno);
    _exit(EPIPE);
#else
    _exit(ENOSYS);
#endif
}

static int start_holder(struct holder *holder, dev_t device)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return errno;
    fcntl(ends[0], F_SETFL, 0);
    holder->turns_fd = ends[1];
    holder->id = process_start("rfs-latch", ends[0]);
    if (holder->id == 0)
        hold(device);
    return holder->id < 0 ? -holder->id : 0;
}

static bool has_ended(struct latch *latch, struct holder *holder)
{
    int status;
    if (waitpid(holder->id, &status, WNOHANG) != holder->id)
        return false;
    holder->id = 0;
    latch->error = WIFEXITED(status) ? WEXITSTATUS(status) : ESRCH;
    return true;
}

static void let_out(struct holder *holder)
{
    if (holder->request)
        fuse_reply_statfs(g_steal_pointer(&holder->request), &(struct statvfs){0});
}

bool latch_takes(struct latch *latch, fuse_req_t request)
{
    for (size_t i = 0; i < G_N_ELEMENTS(latch->holders); i++) {
        struct holder *holder = &latch->holders[i];
        if (holder->id && holder->id == fuse_req_ctx(request)->pid) {
            holder->request = request;
            if (!latch->running)
                let_out(holder);
            waitq_wake_all(&latch->changed);
            return true;
        }
    }
    return false;
}

/* ---- The loop ---- */

/* The errors that are left out come of the mount's end. */
static void report_error(const struct latch *latch)
{
    if (latch->error && latch->error != EINVAL && latch->error != ENOTCONN &&
        latch->error != ECONNABORTED)
        log_warning(
            latch->mount->env,
            "cannot call ustat(2): %s; umount will not wait for the disks, so wait for this "
            "daemon to end before the servers lose power",
            g_strerror(latch->error));
}

/* Returns false if the new one does not get in. */
static bool relieve(struct latch *latch, struct holder *old, struct holder *new)
{
    struct mount *mount = latch->mount;
    bool unbroken = old->request;
    G_GNUC_UNUSED ssize_t sent = write(new->turns_fd, "", 1); /* fails only if it has ended */
    for (int stuck = 0; !new->request;) {
        int result = waitq_wait(mount->env, &latch->changed, env_after(mount->env, LOOK_GAP_NS));
        if (result == -ECANCELED || has_ended(latch, new) || env_now(mount->env) > latch->until_ns)
            return false;
        stuck = !new->request && old->request &&process_is_blocked(new->id) ? stuck + 1 : 0;
        if (stuck == STUCK_LOOKS) {
            synchrony_sync_all(mount->synchrony);
            let_out(old);
            unbroken = false;
        }
    }
    let_out(old);
    if (!unbroken) /* only then can there have been a remount */
        synchrony_follow_options(mount->synchrony, true);
    return true;
}

static void keep_shut(void *argument)
{
    struct latch *latch = argument;
    struct env *env = latch->mount->env;
    size_t turn = 0;
    while (env_now(env) < latch->until_ns &&
           relieve(latch, &latch->holders[turn], &latch->holders[!turn]) &&
           fiber_sleep(env, RELIEF_NS) == 0)
        turn = !turn;
    let_out(&latch->holders[0]);
    let_out(&latch->holders[1]);
    latch->running = false;
    waitq_wake_all(&latch->changed);
    report_error(latch);
}

void latch_shut(struct latch *latch)
{
    struct env *env = latch->mount->env;
    uint64_t period_ns = router_config(client_router(latch->mount->client))->sync_period_ns;
    latch->until_ns = env_after(env, 2 * period_ns + FRESH_NS);
    if (!latch->running && !latch->error) {
        latch->running = true;
        fiber_spawn(env, keep_shut, latch);
    }
    uint64_t deadline_ns = env_after(env, SHUT_PATIENCE_NS);
    while (latch->running && !latch->holders[0].request && !latch->holders[1].request &&
           waitq_wait(env, &latch->changed, deadline_ns) == 0)
        ;
}

struct latch *latch_create(struct mount *mount)
{
    struct latch *latch = g_new0(struct latch, 1);
    latch->mount = mount;
    for (size_t i = 0; i < G_N_ELEMENTS(latch->holders); i++) {
        latch->holders[i].turns_fd = -1;
        latch->error = latch->error ?: start_holder(&latch->holders[i], mount->device);
    }
    report_error(latch);
    return latch;
}

void latch_destroy(struct latch *latch)
{
    for (size_t i = 0; i < G_N_ELEMENTS(latch->holders); i++) {
        process_stop(latch->holders[i].id);
        if (latch->holders[i].turns_fd >= 0)
            close(latch->holders[i].turns_fd);
    }
    g_free(latch);
}
