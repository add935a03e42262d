/* Keeps a daemon from taking the folder under a mount point for an empty disk. */
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>

#include "host/parts.h"

#define DISK_PATIENCE_US (90 * G_TIME_SPAN_SECOND) /* as long as systemd waits for a device */
#define POLL_US (200 * G_TIME_SPAN_MILLISECOND)

static bool holds_something(const char *folder)
{
    g_autoptr(GDir) listing = g_dir_open(folder, 0, NULL);
    return listing && g_dir_read_name(listing);
}

/* Follows the links in as much of the path as exists. */
static char *follow_links(const char *path)
{
    g_autofree char *head = g_strdup(path);
    char real[PATH_MAX];
    while (!realpath(head, real)) {
        char *slash = strrchr(head, '/');
        if (!slash || slash == head)
            return g_strdup(path);
        *slash = '\0';
    }
    return g_build_filename(real, path + strlen(head), NULL);
}

static bool is_within(const char *path, const char *top)
{
    size_t length = strlen(top);
    return strncmp(path, top, length) == 0 && (path[length] == '/' || !path[length]);
}

/* Gives the deepest mount point of the table that is above the path, or NULL. */
static char *find_mount_point(const char *table, const char *path)
{
    FILE *file = setmntent(table, "re");
    char *found = NULL;
    for (const struct mntent *entry; file && (entry = getmntent(file));) {
        if (*entry->mnt_dir != '/')
            continue;
        g_autofree char *point = g_canonicalize_filename(entry->mnt_dir, NULL);
        if (is_within(path, point) && (!found || strlen(point) > strlen(found))) {
            g_free(found);
            found = g_steal_pointer(&point);
        }
    }
    if (file)
        endmntent(file);
    return found;
}

/* Gives the mount point that the folder lacks, or NULL. */
static char *find_missing(const char *folder)
{
    if (holds_something(folder))
        return NULL;
    g_autofree char *path = follow_links(folder);
    g_autofree char *wanted = find_mount_point("/etc/fstab", path);
    g_autofree char *mounted = wanted ? find_mount_point("/proc/self/mounts", path) : NULL;
    return mounted && strlen(mounted) >= strlen(wanted) ? NULL : g_steal_pointer(&wanted);
}

static bool await_mount(const char *folder, int64_t deadline_us)
{
    for (bool said = false;; said = true) {
        g_autofree char *missing = find_missing(folder);
        if (!missing || g_get_monotonic_time() >= deadline_us)
            return !missing;
        if (!said)
            (void)fprintf(stderr, "waiting until %s is mounted, as /etc/fstab has it, for %s\n",
                          missing, folder);
        g_usleep(POLL_US);
    }
}

char **fstab_await(const struct setup *setup)
{
    await_mount(setup->data, INT64_MAX);
    int64_t deadline_us = g_get_monotonic_time() + DISK_PATIENCE_US;
    g_autoptr(GStrvBuilder) absent = g_strv_builder_new();
    for (char **disk = setup->node.disks; disk && *disk; disk++) {
        g_autofree char *folder = g_canonicalize_filename(*disk, setup->data);
        if (!await_mount(folder, deadline_us))
            g_strv_builder_add(absent, *disk);
    }
    return g_strv_builder_end(absent);
}
