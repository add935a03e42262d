#include "host/host.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <sched.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <syslog.h>
#include <unistd.h>

#include "base/checksum.h"
#include "host/files.h"
#include "host/net/net.h"
#include "host/parts.h"

#define METASERVER_SPARE_BYTES (16 * MIB)
#define CHUNKSERVER_SPARE_BYTES (4 * MIB)

/* ---- Clocks, chance and the log ---- */

static int64_t read_clock(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * (int64_t)SECONDS(1) + now.tv_nsec;
}

static uint64_t now_ns(struct env *env)
{
    return read_clock(CLOCK_BOOTTIME);
}

static int64_t wall_ns(struct env *env)
{
    return read_clock(CLOCK_REALTIME);
}

static uint64_t next_random(struct env *env)
{
    struct host *host = host_of(env);
    if (!host->random_left) {
        randombytes_buf(host->random, sizeof host->random);
        host->random_left = G_N_ELEMENTS(host->random);
    }
    return host->random[--host->random_left];
}

/* Where the kernel does not tell, every start counts as a reboot, which is the safe guess. */
static uint64_t find_boot_id(struct env *env)
{
    g_autofree char *text = g_strdup(g_getenv("RFS_BOOT_ID"));
    if (!text && !g_file_get_contents("/proc/sys/kernel/random/boot_id", &text, NULL, NULL))
        return next_random(env) | 1;
    return checksum(text, strlen(text)) | 1;
}

static uint64_t boot_id(struct env *env)
{
    return host_of(env)->boot_id;
}

static void write_log(struct env *env, enum log_level level, const char *line)
{
    static const char *const names[] = {"debug", "info", "warning", "error"};
    static const int priorities[] = {LOG_DEBUG, LOG_INFO, LOG_WARNING, LOG_ERR};
    struct host *host = host_of(env);
    if (level < host->log_from)
        return;
    if (host->to_syslog) {
        syslog(priorities[level], "%s", line);
        return;
    }
    struct timespec now;
    struct tm utc;
    char date[32] = "";
    clock_gettime(CLOCK_REALTIME, &now);
    if (gmtime_r(&now.tv_sec, &utc))
        (void)strftime(date, sizeof date, "%FT%T", &utc);
    (void)fprintf(stderr, "%s.%03ldZ %s: %s\n", date, now.tv_nsec / 1000000, names[level], line);
}

void host_log_to_syslog(struct host *host, const char *program)
{
    openlog(g_intern_string(program), LOG_PID, LOG_DAEMON);
    host->to_syslog = true;
}

void host_log_from(struct host *host, enum log_level level)
{
    host->log_from = level;
}

/* ---- Links ---- */

static link_id link_dial(struct env *env, const char *address, enum lane lane)
{
    return dialer_dial(host_of(env)->net->dialer, address, lane);
}

static void link_send(struct env *env, link_id link, GBytes *head, GBytes *data)
{
    if (env_stopping(env))
        return;
    struct net *net = host_of(env)->net;
    struct dialed *dialed = dialer_find(net->dialer, link);
    if (dialed)
        dialed_send(dialed, head, data);
    else if (net->listener)
        listener_send(net->listener, link, head, data);
}

static enum link_state link_state(struct env *env, link_id link, const char **why)
{
    struct net *net = host_of(env)->net;
    struct dialed *dialed = dialer_find(net->dialer, link);
    if (dialed)
        return dialed_state(dialed, why);
    bool open = net->listener && listener_has(net->listener, link);
    if (why)
        *why = open ? "connected" : "the connection was closed";
    return open ? LINK_UP : LINK_REFUSED;
}

static void admit_keys(struct env *env, const uint64_t *ids, size_t count)
{
    if (host_of(env)->net->listener)
        listener_admit_keys(host_of(env)->net->listener, ids, count);
}

static uint64_t link_key(struct env *env, link_id link)
{
    return listener_key(host_of(env)->net->listener, link);
}

/* ---- Starting ---- */

static void prepare_process(void)
{
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN); /* a write then fails with EFBIG */

    /* Keep freed message buffers, which glibc would map and unmap for each message. */
    mallopt(M_MMAP_THRESHOLD, 8 * MIB);
    mallopt(M_TRIM_THRESHOLD, 32 * MIB);

    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

/* ZeroMQ's thread starts later and inherits the core, so waking it is cheap. */
static bool pin_to_core(uint32_t core, char **why)
{
    if (core == CORE_ANY)
        return true;
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    return sched_setaffinity(0, sizeof cores, &cores) == 0 ||
           explain(why, "cannot run on core %u: this process may not use such a core", core);
}

static bool lock_data_folder(struct host *host, char **why)
{
    const char *path = host->setup->data;
    int error = files_make_folders(path, 0700);
    if (error)
        return explain(why, "cannot make the data folder %s: %s", path, g_strerror(-error));
    host->data_lock = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (host->data_lock >= 0 && flock(host->data_lock, LOCK_EX | LOCK_NB) == 0)
        return true;
    if (errno == EWOULDBLOCK)
        return explain(why, "the data folder %s is in use by another daemon", path);
    return explain(why, "cannot lock the data folder %s: %s", path, g_strerror(errno));
}

static bool open_port(struct host *host, char **why)
{
    int error = listener_open(host->net, host->setup->listen, host->setup->node.address);
    const char *cause = g_strerror(-error);
    if (error == -EADDRINUSE)
        cause = "the port is already in use";
    else if (error == -EADDRNOTAVAIL || error == -ENODEV)
        cause = "that is not an address of this machine";
    return !error || explain(why, "cannot listen on %s: %s", host->setup->listen, cause);
}

static bool start(struct host *host, char **why)
{
    const struct setup *setup = host->setup;
    host->net = net_create(&(struct net){&host->env, host->loop, host->workers, &setup->keys,
                                         setup->config->cluster_id, setup->conf->encryption});
    if (!host->net || sodium_init() < 0)
        return explain(why, "cannot start ZeroMQ: %s", g_strerror(errno));
    host->boot_id = find_boot_id(&host->env);
    if (!pin_to_core(setup->core, why))
        return false;
    if (setup->listen && !open_port(host, why))
        return false;
    if (!setup->data)
        return true;
    uint64_t base_bytes =
        setup->kind == DAEMON_METASERVER ? METASERVER_SPARE_BYTES : CHUNKSERVER_SPARE_BYTES;
    if (!lock_data_folder(host, why))
        return false;
    host->spare = spare_create(setup->data, base_bytes, setup->config->reserve_bytes / 2);
    return true;
}

struct host *host_create(const struct setup *setup, char **why)
{
    if (!setup->guest)
        prepare_process();
    struct host *host = g_new(struct host, 1);
    *host = (struct host){
        .ops = {now_ns, wall_ns, next_random, boot_id, write_log, link_dial, link_send, link_state,
                admit_keys, link_key},
        .setup = setup,
        .loop = loop_create(),
        .data_lock = -1,
    };
    files_provide(&host->ops);
    database_provide(&host->ops);
    env_init(&host->env, &host->ops);
    log_set_debug(&host->env, setup->conf->debug);
    host->workers = workers_create(&host->env, host->loop);
    if (start(host, why))
        return host;
    host_destroy(host);
    return NULL;
}

static void stop_env(struct host *host)
{
    while (!env_stop(&host->env))
        workers_await_one(host->workers);
}

void host_destroy(struct host *host)
{
    stop_env(host);
    g_clear_pointer(&host->net, net_destroy);
    workers_destroy(host->workers);
    g_clear_pointer(&host->store, database_destroy);
    g_clear_pointer(&host->spare, spare_destroy);
    if (host->data_lock >= 0)
        close(host->data_lock);
    loop_destroy(host->loop);
    env_destroy(&host->env);
    g_free(host);
}

/* ---- Running ---- */

struct env *host_env(struct host *host)
{
    return &host->env;
}

void host_run(struct host *host)
{
    struct env *env = &host->env;
    while (!host->quitting) {
        uint64_t wake_ns = env_run(env);
        if (host->quitting)
            break;
        if (net_read(host->net))
            wake_ns = 0;
        uint64_t now = env_now(env);
        loop_poll(host->loop, wake_ns > now ? wake_ns - now : 0);
        net_read(host->net);
    }
    stop_env(host);
}

void host_quit(struct host *host)
{
    host->quitting = true;
}

void host_watch(struct host *host, int fd, host_callback *readable, void *context)
{
    loop_watch(host->loop, fd, readable, context);
}

void host_unwatch(struct host *host, int fd)
{
    loop_unwatch(host->loop, fd);
}

void host_on_signal(struct host *host, int number, host_callback *caught, void *context)
{
    loop_on_signal(host->loop, number, caught, context);
}

int64_t host_offload(struct host *host, const char *pool, host_work *work, void *argument)
{
    return pool_run(workers_pool(host->workers, pool), work, argument);
}
