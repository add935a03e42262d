/* The mounts that `rfs up` made. Each has a folder, mount-N, whose file `path` says where it is. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <unistd.h>

#include "cli/cluster/local.h"
#include "client/io/descriptor.h"
#include "host/files.h"

#define EXIT_PATIENCE_US (10 * G_TIME_SPAN_SECOND)

static bool unmount(const char *path, bool lazily, char **why)
{
    if (geteuid() != 0)
        return program_run((const char *[]){"fusermount3", lazily ? "-uz" : "-u", path, NULL}, why);
    if (umount2(path, lazily ? MNT_DETACH : 0) == 0)
        return true;
    return explain(why, "cannot unmount %s: %s", path,
                   errno == EBUSY ? "a program is using it" : g_strerror(errno));
}

static char *recorded_path(const struct local *local, const char *name)
{
    g_autofree char *file = local_path(local, name, "path");
    char *path = NULL;
    return g_file_get_contents(file, &path, NULL, NULL) ? path : g_strdup("");
}

static int open_client(const struct local *local, const char *name, const char *path)
{
    g_autofree char *pid_file = local_path(local, name, "pid");
    return process_open(pid_file, &(struct process_mark){"rfs-fuse", local->conf_path, path});
}

static void add_option(GString *options, const char *key, const char *value)
{
    g_string_append_printf(options, "%s%s=", options->len ? "," : "", key);
    for (; *value; value++)
        g_string_append_printf(options, strchr(",\\", *value) ? "\\%c" : "%c", *value);
}

static bool bring_up(const struct local *local, const char *name, const char *path, char **why)
{
    while (machine_has_dead_mount(path))
        if (!unmount(path, true, why))
            return false;
    if (machine_has_mount(path)) {
        g_auto(descriptor) client = open_client(local, name, path);
        return client >= 0 ||
               explain(why, "%s has an RFS mount already, which `rfs up` did not make here", path);
    }
    if (g_mkdir_with_parents(path, 0755) != 0)
        return explain(why, "cannot make the mount point %s: %s", path, g_strerror(errno));

    g_autofree char *log = local_path(local, name, "log");
    g_autofree char *pid_file = local_path(local, name, "pid");
    g_autoptr(GString) options = g_string_new(NULL);
    add_option(options, "log", log);
    add_option(options, "pidfile", pid_file);
    g_autofree char *program = program_find("rfs-fuse", why);
    const char *argv[] = {program, "-c", local->conf_path, path, "-o", options->str, NULL};
    return program && program_run(argv, why);
}

/* Spells the path as the mount table does, though its end may be missing or a dead mount. */
static char *real_mount_point(const char *path)
{
    char real[PATH_MAX];
    if (realpath(path, real))
        return g_strdup(real);
    g_autofree char *absolute = g_canonicalize_filename(path, NULL);
    g_autofree char *parent = g_path_get_dirname(absolute);
    g_autofree char *last = g_path_get_basename(absolute);
    g_autofree char *real_parent = real_mount_point(parent);
    return g_build_filename(real_parent, last, NULL);
}

static bool add_mount(const struct local *local, const char *path, char **why)
{
    g_autofree char *within = g_build_filename(path, "/", NULL);
    if (g_str_has_prefix(local->conf_path, within))
        return explain(why, "a mount at %s would hide the cluster's own folder", path);

    g_autofree char *name = NULL, *file = NULL;
    for (int number = 1; !file || access(file, F_OK) == 0; number++) {
        g_free(name);
        g_free(file);
        name = g_strdup_printf("mount-%d", number);
        file = local_path(local, name, "path");
    }
    g_autofree char *folder = local_path(local, name, NULL);
    if (g_mkdir_with_parents(folder, 0755) != 0)
        return explain(why, "cannot make %s: %s", folder, g_strerror(errno));
    if (files_replace(file, path, 0644, why) && bring_up(local, name, path, why))
        return true;
    unlink(file);
    return false;
}

bool mounts_bring_up(const struct local *local, const char *path, char **why)
{
    g_autofree char *new_path = path ? real_mount_point(path) : NULL;
    g_autoptr(GPtrArray) names = local_list(local, "path");
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *known = recorded_path(local, names->pdata[i]);
        bool asked_for = g_strcmp0(known, new_path) == 0;
        if ((asked_for || machine_has_dead_mount(known)) &&
            !bring_up(local, names->pdata[i], known, why))
            return false;
        if (asked_for)
            g_clear_pointer(&new_path, g_free);
    }
    return !new_path || add_mount(local, new_path, why);
}

/* A live mount whose client is not ours was made by somebody else since, and is left alone. */
static bool take_down(const struct local *local, const char *name, char **why)
{
    g_autofree char *path = recorded_path(local, name);
    g_auto(descriptor) client = open_client(local, name, path);
    if (client < 0)
        return !machine_has_dead_mount(path) || unmount(path, true, why);
    bool unmounted = !machine_has_mount(path) || unmount(path, false, why);
    if (unmounted)
        process_await_end(client, g_get_monotonic_time() + EXIT_PATIENCE_US);
    return unmounted;
}

bool mounts_take_down(const struct local *local, char **why)
{
    g_autoptr(GPtrArray) names = local_list(local, "path");
    for (guint i = 0; i < names->len; i++) {
        if (!take_down(local, names->pdata[i], why))
            return false;
        g_autofree char *file = local_path(local, names->pdata[i], "path");
        unlink(file);
    }
    return true;
}
