/*
 * barrier.c: holds up an unmount, or a remount, until the mount's changes are on disk.
 *
 * The kernel tells a FUSE daemon of an unmount only when it is over. But both calls need the
 * superblock's lock, and ustat(2) shares that lock while it waits for the daemon's answer, without
 * making the mount busy. So while there are fresh changes, a child, rfs-latch, is in ustat(2), and
 * we keep the answer back. Every so often a second one relieves it. If that one is stuck, it is
 * behind somebody who wants the lock: we sync, and then answer. They are not threads, since a
 * debugger that stops the daemon would wait for ever for the one in the kernel.
 */
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "fuse/proc/process.h"
#include "fuse/unmount/unmount.h"
#include "rpc/router.h"

#define RELIEF_NS MILLISECONDS(50)
#define LOOK_GAP_NS MILLISECONDS(5)
#define STUCK_LOOKS 3
/* A remount that has the lock may be waiting for the change. */
#define RAISE_PATIENCE_NS SECONDS(1)
#define FRESH_NS SECONDS(10) /* beyond the time in which the servers sync by themselves */

struct holder {
    pid_t id;
    int turns_fd;
    fuse_req_t request; /* that is kept unanswered, or NULL */
};

struct barrier {
    struct mount *mount;
    struct holder holders[2];
    int error; /* of a child, after which the barrier stays down */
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

static bool has_ended(struct barrier *barrier, struct holder *holder)
{
    int status;
    if (waitpid(holder->id, &status, WNOHANG) != holder->id)
        return false;
    holder->id = 0;
    barrier->error = WIFEXITED(status) ? WEXITSTATUS(status) : ESRCH;
    return true;
}

static void let_out(struct holder *holder)
{
    if (holder->request)
        fuse_reply_statfs(g_steal_pointer(&holder->request), &(struct statvfs){0});
}

bool barrier_takes(struct barrier *barrier, fuse_req_t request)
{
    for (size_t i = 0; i < G_N_ELEMENTS(barrier->holders); i++) {
        struct holder *holder = &barrier->holders[i];
        if (holder->id && holder->id == fuse_req_ctx(request)->pid) {
            holder->request = request;
            if (!barrier->running)
                let_out(holder);
            waitq_wake_all(&barrier->changed);
            return true;
        }
    }
    return false;
}

/* ---- The loop ---- */

/* The errors that are left out come of the mount's end. */
static void report_error(const struct barrier *barrier)
{
    if (barrier->error && barrier->error != EINVAL && barrier->error != ENOTCONN &&
        barrier->error != ECONNABORTED)
        log_warning(
            barrier->mount->env,
            "cannot call ustat(2): %s; umount will not wait for the disks, so wait for this "
            "daemon to end before the servers lose power",
            g_strerror(barrier->error));
}

/* Returns false if the new one does not get in. */
static bool relieve(struct barrier *barrier, struct holder *old, struct holder *new)
{
    struct mount *mount = barrier->mount;
    bool unbroken = old->request;
    G_GNUC_UNUSED ssize_t sent = write(new->turns_fd, "", 1); /* fails only if it has ended */
    for (int stuck = 0; !new->request;) {
        int result = waitq_wait(mount->env, &barrier->changed, env_after(mount->env, LOOK_GAP_NS));
        if (result == -ECANCELED || has_ended(barrier, new) ||
            env_now(mount->env) > barrier->until_ns)
            return false;
        stuck = !new->request && old->request &&process_is_blocked(new->id) ? stuck + 1 : 0;
        if (stuck == STUCK_LOOKS) {
            sync_all(mount);
            let_out(old);
            unbroken = false;
        }
    }
    let_out(old);
    if (!unbroken) /* only then can there have been a remount */
        sync_follow_options(mount, true);
    return true;
}

static void keep_raised(void *argument)
{
    struct barrier *barrier = argument;
    struct env *env = barrier->mount->env;
    size_t turn = 0;
    while (env_now(env) < barrier->until_ns &&
           relieve(barrier, &barrier->holders[turn], &barrier->holders[!turn]) &&
           fiber_sleep(env, RELIEF_NS) == 0)
        turn = !turn;
    let_out(&barrier->holders[0]);
    let_out(&barrier->holders[1]);
    barrier->running = false;
    waitq_wake_all(&barrier->changed);
    report_error(barrier);
}

void barrier_raise(struct barrier *barrier)
{
    struct env *env = barrier->mount->env;
    uint64_t period_ns = router_config(client_router(barrier->mount->client))->sync_period_ns;
    barrier->until_ns = env_after(env, 2 * period_ns + FRESH_NS);
    if (!barrier->running && !barrier->error) {
        barrier->running = true;
        fiber_spawn(env, keep_raised, barrier);
    }
    uint64_t deadline_ns = env_after(env, RAISE_PATIENCE_NS);
    while (barrier->running && !barrier->holders[0].request && !barrier->holders[1].request &&
           waitq_wait(env, &barrier->changed, deadline_ns) == 0)
        ;
}

struct barrier *barrier_create(struct mount *mount)
{
    struct barrier *barrier = g_new0(struct barrier, 1);
    barrier->mount = mount;
    for (size_t i = 0; i < G_N_ELEMENTS(barrier->holders); i++) {
        barrier->holders[i].turns_fd = -1;
        barrier->error = barrier->error ?: start_holder(&barrier->holders[i], mount->device);
    }
    report_error(barrier);
    return barrier;
}

void barrier_destroy(struct barrier *barrier)
{
    for (size_t i = 0; i < G_N_ELEMENTS(barrier->holders); i++) {
        process_stop(barrier->holders[i].id);
        if (barrier->holders[i].turns_fd >= 0)
            close(barrier->holders[i].turns_fd);
    }
    g_free(barrier);
}
