#include "client/library/connection.h"

#include <linux/capability.h>
#include <linux/magic.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/statfs.h>
#include <sys/syscall.h>

#include "client/io/errors.h"
#include "client/library/mounted.h"
#include "client/view/view.h"
#include "format/named_key.h"
#include "host/host.h"
#include "host/setup.h"
#include "rpc/router.h"

#define LOG_NOTHING (LOG_LEVEL_ERROR + 1)

struct rfs {
    struct side side;
    int mount; /* unless it is -1, the rest is unused */

    struct setup *setup;
    uint32_t umask;
    bool logs;
    pid_t process;

    pthread_t thread;
    struct host *host; /* these two are that thread's, once it runs */
    struct client *client;

    GMutex lock;
    GQueue inbox; /* of calls that have no fiber yet */
    int bell;     /* an eventfd, rung when the inbox stops being empty */
};

const char *rfs_version(void)
{
    return RFS_VERSION;
}

void rfs_free(void *memory)
{
    g_free(memory);
}

/* ---- The client's thread ---- */

static void run_call(void *argument)
{
    struct call *call = argument;
    int64_t result = call->step(&call->caller, call->arguments);
    g_free(call->many_groups);
    call->done(call, error_for_user(result));
}

static void take_calls(void *context)
{
    struct rfs *fs = context;
    eventfd_t rings;
    eventfd_read(fs->bell, &rings);
    g_mutex_lock(&fs->lock);
    GQueue calls = fs->inbox;
    g_queue_init(&fs->inbox);
    g_mutex_unlock(&fs->lock);

    for (GList *link; (link = g_queue_pop_head_link(&calls));) {
        struct call *call = link->data;
        call->caller.env = host_env(fs->host);
        if (!call->caller.client)
            call->caller.client = fs->client;
        fiber_spawn(call->caller.env, run_call, call);
    }
}

static void *serve(void *argument)
{
    struct rfs *fs = argument;
    pthread_setname_np(pthread_self(), "librfs");
    fs->client = client_new(host_env(fs->host), fs->setup->config, &fs->setup->node, NULL);
    host_watch(fs->host, fs->bell, take_calls, fs);
    host_run(fs->host);
    client_destroy(fs->client);
    host_destroy(fs->host);
    fiber_free_spares();
    return NULL;
}

/* ---- Calling ---- */

int connection_mount(const struct rfs *fs)
{
    return fs->mount;
}

const struct side *connection_side(const struct rfs *fs)
{
    return &fs->side;
}

struct rfs *connection_beside(struct side side, int root)
{
    return g_memdup2(&(struct rfs){side, .mount = root}, sizeof(struct rfs));
}

struct rfs *connection_base(struct rfs *fs)
{
    return fs->side.base ? fs->side.base : fs;
}

bool connection_is_inherited(const struct rfs *fs)
{
    fs = connection_base((struct rfs *)fs);
    return fs->mount < 0 && getpid() != fs->process;
}

static uint64_t capabilities_of_thread(void)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct words[_LINUX_CAPABILITY_U32S_3] = {0};
    syscall(SYS_capget, &header, words);
    return (uint64_t)words[1].effective << 32 | words[0].effective;
}

static void identify(struct call *call)
{
    gid_t *groups = call->few_groups;
    int room = CALLER_GROUPS, count;
    call->many_groups = NULL;
    while ((count = getgroups(room, groups)) < 0 && errno == EINVAL) {
        room *= 4;
        groups = call->many_groups = g_renew(gid_t, call->many_groups, room);
    }
    pb__powers__init(&call->powers);
    call->powers.capabilities = capabilities_of_thread();
    call->caller.who =
        (struct client_credentials){geteuid(), getegid(), groups, MAX(count, 0), &call->powers};
}

void connection_start(struct rfs *fs, struct call *call)
{
    call->caller.client = fs->side.view;
    fs = connection_base(fs);
    identify(call);
    if (fs->setup->config->key.squash_root) {
        call->powers.capabilities = 0;
        if (!call->caller.who.uid)
            call->caller.who =
                (struct client_credentials){NOBODY_ID, NOBODY_ID, .powers = &call->powers};
    }
    call->caller.umask = fs->umask;
    call->link = (GList){.data = call};
    g_mutex_lock(&fs->lock);
    bool was_empty = g_queue_is_empty(&fs->inbox);
    g_queue_push_tail_link(&fs->inbox, &call->link);
    g_mutex_unlock(&fs->lock);
    if (was_empty) {
        int cancellable; /* A thread that ended here would leave the inbox unread for ever. */
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancellable);
        eventfd_write(fs->bell, 1);
        pthread_setcancelstate(cancellable, NULL);
    }
}

struct awaited_call {
    struct call call;
    sem_t ended;
    int64_t result;
};

static void wake_caller(struct call *call, int64_t result)
{
    struct awaited_call *awaited = (struct awaited_call *)call;
    awaited->result = result;
    sem_post(&awaited->ended);
}

int64_t connection_call(struct rfs *fs, call_step *step, void *arguments)
{
    if (connection_is_inherited(fs))
        return -ENOTCONN;
    struct awaited_call awaited = {.call = {step, arguments, wake_caller}};
    int cancellable; /* The call is on this thread's stack. */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancellable);
    sem_init(&awaited.ended, 0, 0);
    connection_start(fs, &awaited.call);
    while (sem_wait(&awaited.ended) != 0)
        ;
    sem_destroy(&awaited.ended);
    pthread_setcancelstate(cancellable, NULL);
    return awaited.result;
}

/* ---- Connecting ---- */

/* umask() cannot ask without changing it under the other threads. */
static uint32_t umask_of_process(void)
{
    static const char label[] = "\nUmask:";
    g_autofree char *status = NULL;
    g_file_get_contents("/proc/self/status", &status, NULL, NULL);
    const char *line = status ? strstr(status, label) : NULL;
    return line ? g_ascii_strtoull(line + strlen(label), NULL, 8) : S_IRWXG | S_IRWXO;
}

static bool apply_setting(struct rfs *fs, const char *setting, char **why)
{
    g_auto(GStrv) parts = g_strsplit(setting, "=", 2);
    if (g_strv_length(parts) != 2)
        return explain(why, "a setting is KEY=VALUE, and not \"%s\"", setting);
    const char *key = parts[0], *value = parts[1];

    if (strcmp(key, "log") == 0) {
        fs->logs = strcmp(value, "stderr") == 0;
        return fs->logs || strcmp(value, "none") == 0 ||
               explain(why, "log is stderr or none, and not \"%s\"", value);
    }
    if (strcmp(key, "key") == 0)
        return strcmp(value, "admin") == 0 || explain(why, "key is admin, and not \"%s\"", value);
    if (strcmp(key, "umask") == 0) {
        guint64 mask;
        if (!g_ascii_string_to_unsigned(value, 8, 0, ACCESSPERMS, &mask, NULL))
            return explain(why, "umask is an octal number up to 777, and not \"%s\"", value);
        fs->umask = mask;
        return true;
    }
    return conf_set(fs->setup->conf, key, value, why) == 0;
}

static int configure(struct rfs *fs, const char *conf, const char *const *settings, char **why)
{
    fs->setup = setup_load_client(
        conf, settings && g_strv_contains(settings, "key=admin") ? ROLE_ADMIN : ROLE_CLIENT, why);
    if (!fs->setup)
        return -ENOKEY;
    fs->setup->guest = true;
    fs->umask = umask_of_process();
    for (; settings && *settings; settings++)
        if (!apply_setting(fs, *settings, why))
            return -EINVAL;
    return 0;
}

/* The thread, and those that it starts, take none of the program's signals. */
static int start_thread(struct rfs *fs, char **why)
{
    fs->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int error = fs->bell < 0 ? errno : 0;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (!error && (fs->host = host_create(fs->setup, why))) {
        if (!fs->logs)
            host_log_from(fs->host, LOG_NOTHING);
        error = pthread_create(&fs->thread, NULL, serve, fs);
        if (error)
            host_destroy(fs->host);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error)
        explain(why, "cannot start the client: %s", g_strerror(error));
    return error ? -error : fs->host ? 0 : -EIO;
}

static int64_t await_cluster(const struct caller *caller, void *why)
{
    struct router *router = client_router(caller->client);
    uint64_t deadline_ns = env_after(caller->env, router_config(router)->call_timeout_ns);
    g_autoptr(GString) states = g_string_new(NULL);
    int error = router_await_cluster(router, deadline_ns, states);

    struct client_attr root;
    if (!error)
        error = client_getattr(caller->client, key_root(router_config(router)), &root);
    if (error)
        explain(why, "cannot reach the cluster: %s%s", error_text(error), states->str);
    config_outwait_outages((struct config *)router_config(router));
    return error;
}

static int64_t leave(const struct caller *caller, void *argument)
{
    struct rfs *fs = argument;
    int error = router_map(client_router(fs->client)) ? client_leave(fs->client) : 0;
    host_quit(fs->host);
    return error;
}

static int stop_thread(struct rfs *fs)
{
    int error = (int)connection_call(fs, leave, fs);
    pthread_join(fs->thread, NULL);
    return error;
}

static void connection_free(struct rfs *fs)
{
    if (fs->bell >= 0)
        close(fs->bell);
    setup_destroy(fs->setup);
    g_mutex_clear(&fs->lock);
    g_free(fs);
}

int rfs_connect(const char *conf, const char *const *settings, struct rfs **out, char **why)
{
    g_autofree char *reason = NULL;
    struct rfs *fs = g_new(struct rfs, 1);
    *fs = (struct rfs){.mount = -1, .process = getpid(), .bell = -1};
    g_mutex_init(&fs->lock);

    int error = configure(fs, conf, settings, &reason) ?: start_thread(fs, &reason);
    if (!error && (error = (int)connection_call(fs, await_cluster, &reason)))
        stop_thread(fs);
    if (error)
        g_clear_pointer(&fs, connection_free);
    *out = fs;
    if (why)
        *why = g_steal_pointer(&reason);
    return error;
}

int rfs_connect_mount(const char *mount_point, struct rfs **out)
{
    *out = NULL;
    int root = open(mount_point, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (root < 0)
        return -errno;
    struct statx inode;
    struct statfs kind;
    int error =
        statx(root, "", AT_EMPTY_PATH, 0, &inode) == 0 && fstatfs(root, &kind) == 0 ? 0 : -errno;
    if (!error &&
        (kind.f_type != FUSE_SUPER_MAGIC || !(inode.stx_attributes & STATX_ATTR_MOUNT_ROOT)))
        error = -EINVAL;
    if (error)
        close(root);
    else
        *out = connection_beside((struct side){.control = mounted_open_top(root)}, root);
    return error;
}

static int64_t release_view(const struct caller *caller, void *unused)
{
    view_release(caller->client);
    return 0;
}

int rfs_disconnect(struct rfs *fs)
{
    if (!fs)
        return 0;
    if (fs->side.view) {
        int error = (int)connection_call(fs, release_view, NULL);
        g_free(fs);
        return error;
    }
    if (fs->mount >= 0) {
        if (fs->side.control > 0)
            close(fs->side.control);
        close(fs->mount);
        g_free(fs);
        return 0;
    }
    if (connection_is_inherited(fs))
        return -ENOTCONN;
    int error = stop_thread(fs);
    connection_free(fs);
    return error;
}
