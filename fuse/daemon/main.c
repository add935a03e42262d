/* main.c: rfs-fuse, from the command line to the unmount. */
#include <mntent.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "base/log.h"
#include "client/io/descriptor.h"
#include "format/named_key.h"
#include "fuse/cache/kernel_cache.h"
#include "fuse/cache/mappings.h"
#include "fuse/cache/moves.h"
#include "fuse/control/control.h"
#include "fuse/daemon/channel.h"
#include "fuse/daemon/options.h"
#include "fuse/handlers/operations.h"
#include "fuse/intent/intent.h"
#include "fuse/locks/locks.h"
#include "fuse/locks/lost_locks.h"
#include "fuse/proc/process.h"
#include "fuse/unmount/unmount.h"
#include "fuse/views/views.h"
#include "host/files.h"
#include "rpc/router.h"

#define READ_AHEAD_KIB 2048
#define WRITE_BACK_PATIENCE_NS SECONDS(10) /* a read that waits for servers may hold a page */

struct daemon {
    struct options options;
    struct setup *setup;
    char *path;    /* of the mount point, resolved */
    int log_fd;    /* or -1 */
    int parent_fd; /* a byte written here lets the command succeed; or -1 */

    struct host *host;
    struct fuse_session *session;
    struct mount mount;
    pid_t watchdog;
    struct fiber *fiber;
    bool ending;
    struct waitq wake;
    int status;
};

/* Returns false. */
G_GNUC_PRINTF(1, 2) static bool fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fprintf(stderr, "rfs-fuse: %s\n", text);
    return false;
}

/* ---- Before anything waits ---- */

static bool load_setup(struct daemon *daemon)
{
    g_autofree char *why = NULL;
    daemon->setup = setup_load_with_key(daemon->options.conf, daemon->options.key, &why);
    if (!daemon->setup)
        return fail("%s", why);
    const GPtrArray *settings = daemon->options.settings;
    for (unsigned i = 0; i < settings->len; i += 2) {
        if (conf_set(daemon->setup->conf, settings->pdata[i], settings->pdata[i + 1], &why) < 0)
            return fail("wrong mount option: %s", why);
    }
    return true;
}

static bool check_mount_point(struct daemon *daemon)
{
    const char *path = daemon->options.path;
    struct stat found;
    if (access("/dev/fuse", F_OK) != 0)
        return fail(
            "/dev/fuse is missing: run `modprobe fuse`, or pass the device to the container");

    /* A dead mount can be resolved, but not with a slash behind it. */
    g_autofree char *bare = g_strdup(path);
    for (size_t end = strlen(bare); end > 1 && bare[end - 1] == '/';)
        bare[--end] = '\0';
    daemon->path = realpath(bare, NULL);
    if (daemon->path && geteuid() == 0 && machine_has_dead_mount(daemon->path))
        return true;
    if (!daemon->path || stat(path, &found) != 0)
        return fail("cannot mount on %s: %s%s", path, g_strerror(errno),
                    errno == ENOTCONN ? " (its daemon is gone: unmount it first)" : "");
    return S_ISDIR(found.st_mode) || fail("cannot mount on %s: %s", path, g_strerror(ENOTDIR));
}

static bool open_log(struct daemon *daemon)
{
    const char *log = daemon->options.log;
    if (log && (daemon->log_fd = open(log, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644)) < 0)
        return fail("cannot log to %s: %s", log, g_strerror(errno));
    return true;
}

static bool create_session(struct daemon *daemon)
{
    g_autofree char *source =
        g_strconcat("fsname=", daemon->options.source ?: daemon->setup->path, NULL);
    char *list = NULL;
    fuse_opt_add_opt(&list, "default_permissions,subtype=rfs");
    fuse_opt_add_opt_escaped(&list, source);
    for (unsigned i = 0; i < daemon->options.for_fuse->len; i++)
        fuse_opt_add_opt_escaped(&list, daemon->options.for_fuse->pdata[i]);
    if (daemon->setup->config->key.read_only)
        fuse_opt_add_opt(&list, "ro");

    char *words[] = {"rfs-fuse", "-o", list};
    struct fuse_args arguments = FUSE_ARGS_INIT(G_N_ELEMENTS(words), words);
    struct fuse_lowlevel_ops table = operations();
    daemon->session = fuse_session_new(&arguments, &table, sizeof table, &daemon->mount);
    fuse_opt_free_args(&arguments);
    free(list);
    return daemon->session != NULL; /* libfuse has said why not */
}

/* The parent stays until the child has mounted or given up. Until then the child remains in its
 * process group and writes to its terminal. */
static bool fork_daemon(struct daemon *daemon)
{
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0)
        return fail("cannot start the daemon: %s", g_strerror(errno));
    if (child > 0) {
        char mounted;
        close(ends[1]);
        _exit(read(ends[0], &mounted, 1) == 1 ? EXIT_SUCCESS : EXIT_FAILURE);
    }
    close(ends[0]);
    daemon->parent_fd = ends[1];
    return true;
}

/* ---- Mounting ---- */

static bool await_cluster(struct daemon *daemon)
{
    struct mount *mount = &daemon->mount;
    const struct config *config = daemon->setup->config;
    uint64_t deadline_ns = env_after(mount->env, config->call_timeout_ns);
    g_autoptr(GString) states = g_string_new(NULL);
    int result = router_await_cluster(client_router(mount->client), deadline_ns, states);

    struct client_attr root;
    if (result == 0)
        result = client_getattr(mount->client, key_root(config), &root);
    return result == 0 || fail("cannot reach the cluster: %s%s", error_text(result), states->str);
}

static bool find_root(struct daemon *daemon)
{
    const char *subdir = daemon->options.subdir;
    struct client_directory root = {.ino = key_root(daemon->setup->config)};
    int result =
        subdir ? client_resolve_directory(daemon->mount.client, &(struct client_credentials){0},
                                          span_of_text(subdir), &root)
               : 0;
    config_outwait_outages(daemon->setup->config);
    daemon->mount.root = root.ino;
    return result == 0 || fail("cannot mount the cluster's %s: %s", subdir, error_text(result));
}

/* This statx() sends no request. */
static bool find_device(struct mount *mount)
{
    struct statx mounted;
    if (statx(AT_FDCWD, mount->path, AT_STATX_DONT_SYNC, 0, &mounted) != 0)
        return fail("cannot find the mount on %s: %s", mount->path, g_strerror(errno));
    mount->device = makedev(mounted.stx_dev_major, mounted.stx_dev_minor);
    return true;
}

/* The kernel reads ahead 128 KiB unless root tells it otherwise. */
static void widen_read_ahead(dev_t device)
{
    g_autofree char *setting =
        g_strdup_printf("/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    g_auto(descriptor) fd = open(setting, O_WRONLY | O_CLOEXEC);
    if (fd >= 0)
        dprintf(fd, "%d\n", READ_AHEAD_KIB);
}

static bool write_pid(const char *path)
{
    g_autofree char *text = g_strdup_printf("%d\n", getpid());
    g_autoptr(GError) error = NULL;
    return !path ||
           g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_NONE, 0644, &error) ||
           fail("cannot write the pid: %s", error->message);
}

static void on_unmount(void *context)
{
    struct daemon *daemon = context;
    daemon->ending = true;
    waitq_wake_all(&daemon->wake);
}

static bool mount_session(struct daemon *daemon)
{
    if (!write_pid(daemon->options.pid))
        return false;
    /* Only now, so that programs get errors meanwhile, and do not write to the directory beneath.
     */
    while (machine_has_dead_mount(daemon->path) && umount2(daemon->path, MNT_DETACH) == 0)
        log_warning(daemon->mount.env, "cleared a mount on %s whose daemon had died", daemon->path);
    if (fuse_session_mount(daemon->session, daemon->path) != 0)
        return fail("cannot mount on %s", daemon->path);
    if (!find_device(&daemon->mount))
        return false;
    daemon->mount.barrier = barrier_create(&daemon->mount);
    daemon->watchdog = watchdog_start(daemon->mount.device);
    if (daemon->watchdog < 0)
        log_warning(daemon->mount.env,
                    "cannot reach /sys/fs/fuse/connections: %s; if this daemon is killed, calls "
                    "may hang until `umount -f`",
                    g_strerror(-daemon->watchdog));
    daemon->mount.channel =
        channel_create(daemon->host, daemon->session, &daemon->mount, on_unmount, daemon);
    int result = channel_await_start(daemon->mount.channel);
    if (result < 0)
        return fail("the kernel did not start the mount: %s", error_text(result));
    widen_read_ahead(daemon->mount.device);
    return true;
}

/* Lets the command return. Fails if that was killed meanwhile. */
static bool detach(struct daemon *daemon)
{
    if (daemon->log_fd >= 0)
        dup2(daemon->log_fd, STDERR_FILENO);
    if (daemon->parent_fd < 0) {
        sd_notify(0, "READY=1");
        return true;
    }

    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null < 0 || setsid() < 0 || chdir("/") != 0)
        return fail("cannot detach: %s", g_strerror(errno));
    dup2(null, STDIN_FILENO);
    dup2(null, STDOUT_FILENO);
    if (daemon->log_fd < 0) {
        host_log_to_syslog(daemon->host, "rfs-fuse");
        dup2(null, STDERR_FILENO);
    }
    close(null);
    bool told = write(daemon->parent_fd, "", 1) == 1;
    close(daemon->parent_fd);
    return told;
}

/* ---- Running ---- */

/* The first signal ends a mount in good order. Any other gives up what is being waited for. */
static void on_signal(void *context)
{
    struct daemon *daemon = context;
    if (daemon->mount.channel && !daemon->ending)
        on_unmount(daemon);
    else if (daemon->fiber)
        fiber_interrupt(daemon->fiber);
}

static bool leave(struct daemon *daemon)
{
    struct mount *mount = &daemon->mount;
    mappings_write_back_all(mount->mappings, env_after(mount->env, WRITE_BACK_PATIENCE_NS));
    channel_close(mount->channel);
    moves_close(mount->moves);
    /* Buffered bytes are here alone, so this waits for the servers as long as any call does. */
    if (client_flush_all(mount->client, 0) == 0)
        sync_all(mount);
    int result = client_leave(mount->client);
    kernel_cache_drain(mount->cache);
    if (result < 0)
        log_error(mount->env, "unmounted %s without taking leave of the cluster: %s", daemon->path,
                  error_text(result));
    else
        log_info(mount->env, "unmounted %s", daemon->path);
    return result == 0;
}

static void run(void *argument)
{
    struct daemon *daemon = argument;
    bool mounted =
        await_cluster(daemon) && find_root(daemon) && mount_session(daemon) && detach(daemon);
    if (mounted)
        log_info(daemon->mount.env, "mounted %s", daemon->path);
    while (mounted && !daemon->ending && waitq_wait(daemon->mount.env, &daemon->wake, NEVER) == 0)
        ;
    if (daemon->mount.channel && leave(daemon) && mounted)
        daemon->status = EXIT_SUCCESS;
    daemon->fiber = NULL;
    host_quit(daemon->host);
}

static void serve(struct daemon *daemon)
{
    g_autofree char *why = NULL;
    daemon->host = host_create(daemon->setup, &why);
    if (!daemon->host) {
        fail("%s", why);
        return;
    }
    struct mount *mount = &daemon->mount;
    mount->env = host_env(daemon->host);
    mount->path = daemon->path;
    mount->table = setmntent("/proc/self/mounts", "re");
    mount->mappings = mappings_create(daemon->host, mount);
    mount->locks = locks_create();
    mount->handles = g_hash_table_new_full(NULL, NULL, g_free, NULL);
    mount->entered = g_hash_table_new(NULL, NULL);
    mount->views = views_create(mount);
    mount->control = control_create();
    mount->creates = creates_new();
    mount->ahead = ahead_new(daemon->host);
    mount->cache = kernel_cache_create(daemon->host, daemon->session, mount);
    const struct client_cache_above above = {kernel_cache_drop_name, kernel_cache_drop_inode, mount,
                                             kernel_cache_note_recall, lost_locks_note_loss};
    mount->client = client_new(mount->env, daemon->setup->config, &daemon->setup->node, &above);
    mount->lost_locks = lost_locks_create(mount);
    mount->moves = moves_create(daemon->host, mount);
    host_on_signal(daemon->host, SIGTERM, on_signal, daemon);
    host_on_signal(daemon->host, SIGINT, on_signal, daemon);
    host_on_signal(daemon->host, SIGHUP, on_signal, daemon);
    daemon->fiber = fiber_spawn(mount->env, run, daemon);
    host_run(daemon->host);

    fuse_session_unmount(daemon->session);
    client_destroy(mount->client);
    kernel_cache_destroy(mount->cache);
    moves_destroy(mount->moves);
    mappings_destroy(mount->mappings);
    g_clear_pointer(&mount->barrier, barrier_destroy);
    g_clear_pointer(&mount->table, endmntent);
    process_stop(daemon->watchdog);
    g_clear_pointer(&mount->channel, channel_destroy);
    g_hash_table_destroy(mount->handles);
    g_hash_table_destroy(mount->entered);
    control_destroy(mount->control);
    creates_destroy(mount->creates);
    g_free(mount->ahead);
    views_destroy(mount->views);
    locks_destroy(mount->locks);
    lost_locks_destroy(mount->lost_locks);
    host_destroy(daemon->host);
}

int main(int argc, char **argv)
{
    struct daemon daemon = {.options = options_parse(argc, argv),
                            .log_fd = -1,
                            .parent_fd = -1,
                            .status = EXIT_FAILURE};

    if (load_setup(&daemon) && check_mount_point(&daemon) && open_log(&daemon) &&
        create_session(&daemon)) {
        if (daemon.options.fake)
            daemon.status = EXIT_SUCCESS;
        else if (daemon.options.foreground || fork_daemon(&daemon))
            serve(&daemon);
    }

    g_clear_pointer(&daemon.session, fuse_session_destroy);
    g_clear_pointer(&daemon.setup, setup_destroy);
    free(daemon.path);
    options_clear(&daemon.options);
    return daemon.status;
}
