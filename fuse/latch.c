#include "fuse/latch.h"

#include <semaphore.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "client/router.h"
#include "fuse/process.h"
#include "fuse/synchrony.h"

#define RELIEF_NS MILLISECONDS(50)
#define LOOK_GAP_NS MILLISECONDS(5)
#define STUCK_LOOKS 3
#define SHUT_PATIENCE_NS                                                                           \
    SECONDS(1)               /* a remount that has the lock may be waiting for the change          \
                              */
#define FRESH_NS SECONDS(10) /* beyond the time in which the servers sync by themselves */

struct holder {
    struct latch *latch;
    GThread *thread; /* or NULL before its first turn */
    sem_t turns;
    atomic_int id;
    fuse_req_t request; /* that is kept unanswered, or NULL */
};

struct latch {
    struct mount *mount;
    struct holder holders[2];
    atomic_int error; /* of a ustat(), after which there is no other */
    bool running;
    uint64_t until_ns;
    struct waitq changed;
};

/* ---- The threads ---- */

static int call_ustat(dev_t device)
{
#ifdef SYS_ustat
    uint64_t figures[8];
    return syscall(SYS_ustat, (unsigned)device, figures) == 0 ? 0 : errno;
#else
    return ENOSYS;
#endif
}

static void *hold(void *argument)
{
    struct holder *holder = argument;
    struct latch *latch = holder->latch;
    /* If the daemon is killed, this thread must not keep /dev/fuse open, waiting for an answer. */
    if (close_range(STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE) != 0)
        latch->error = errno;
    holder->id = gettid();
    while (!latch->error) {
        int error =
            sem_wait(&holder->turns) == 0 && !latch->error ? call_ustat(latch->mount->device) : 0;
        if (error)
            latch->error = error;
    }
    return NULL;
}

static void send_in(struct holder *holder)
{
    if (!holder->thread)
        holder->thread = g_thread_new("rfs-latch", hold, holder);
    sem_post(&holder->turns);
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

/* Returns false if the new one will never get in. */
static bool relieve(struct latch *latch, struct holder *old, struct holder *new)
{
    struct mount *mount = latch->mount;
    bool unbroken = old->request;
    send_in(new);
    for (int stuck = 0; !new->request;) {
        int result = waitq_wait(mount->env, &latch->changed, env_after(mount->env, LOOK_GAP_NS));
        if (result == -ECANCELED || latch->error)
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
    if (latch->error == ENOSYS || latch->error == EPERM)
        log_warning(env, "ustat(2) is not to be had here, so umount will not wait for the disks: "
                         "wait for this daemon to end before the servers lose power");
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
        latch->holders[i].latch = latch;
        sem_init(&latch->holders[i].turns, 0, 0);
    }
    return latch;
}

void latch_destroy(struct latch *latch)
{
    latch->error = ECANCELED;
    for (size_t i = 0; i < G_N_ELEMENTS(latch->holders); i++) {
        struct holder *holder = &latch->holders[i];
        sem_post(&holder->turns);
        if (holder->thread)
            g_thread_join(holder->thread);
        sem_destroy(&holder->turns);
    }
    g_free(latch);
}
