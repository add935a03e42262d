/*
 * ZeroMQ calls getpid() at every hand-off between threads, to notice a fork, and glibc asks the
 * kernel each time: a third of a busy daemon's system calls. The daemons link this one instead.
 * A library must not, since its program may clone itself without fork().
 */
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

static pid_t own_pid; /* 0 until the constructor has run */

static void learn_own_pid(void)
{
    own_pid = (pid_t)syscall(SYS_getpid);
}

__attribute__((constructor)) static void watch_forks(void)
{
    if (pthread_atfork(NULL, NULL, learn_own_pid) == 0)
        learn_own_pid();
}

pid_t getpid(void)
{
    return own_pid ? own_pid : (pid_t)syscall(SYS_getpid);
}
