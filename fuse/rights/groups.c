/*
 * groups.c: shows a caller's groups in the user namespace that it has just made. By itself it may
 * map only one group there, so it could neither see the others nor give a file to them. It gains no
 * group that it lacks. Nor can it shed one, which a mode such as 0604 may hold against it:
 * setgroups() is turned off first, and it gets a choice of primary groups only if it would keep the
 * present one as a supplementary group.
 */
#include <fcntl.h>

#include "client/io/descriptor.h"
#include "fuse/rights/rights.h"

/* The kernel's limits for a gid_map, with the smallest size of a page. */
#define MAP_LINES_MAX 340
#define MAP_BYTES_MAX 4095

static int write_proc(pid_t thread, const char *name, const char *text)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/%s", thread, name);
    g_auto(descriptor) fd = open(path, O_WRONLY | O_CLOEXEC);
    return fd >= 0 && write(fd, text, strlen(text)) >= 0 ? 0 : -errno;
}

/* Each group stands for itself. `unknown` is what we are shown for one that we have no number for.
 */
static char *make_map(const struct client_credentials *who, uint32_t unknown)
{
    GString *map = g_string_new(NULL);
    g_string_printf(map, "%u %u 1\n", who->gid, who->gid);
    g_autoptr(GHashTable) mapped = g_hash_table_new(g_int_hash, g_int_equal);
    g_hash_table_add(mapped, (void *)&who->gid);
    for (size_t i = 0; i < who->group_count && g_hash_table_size(mapped) < MAP_LINES_MAX; i++) {
        const uint32_t *group = &who->groups[i];
        g_autofree char *line = g_strdup_printf("%u %u 1\n", *group, *group);
        if (*group != unknown && map->len + strlen(line) <= MAP_BYTES_MAX &&
            g_hash_table_add(mapped, (void *)group))
            g_string_append(map, line);
    }
    return g_string_free(map, FALSE);
}

static bool would_keep_primary_group(const struct client_credentials *who)
{
    for (size_t i = 0; i < who->group_count; i++)
        if (who->groups[i] == who->gid)
            return true;
    return false;
}

/* The thread waits for our answer even if it is killed, so its id cannot come to be another's. */
int groups_map(fuse_req_t request)
{
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    g_autofree char *unknown = NULL;
    if (!it.is_known || !would_keep_primary_group(&it.who) ||
        !g_file_get_contents("/proc/sys/kernel/overflowgid", &unknown, NULL, NULL))
        return -EPERM;
    g_autofree char *map = make_map(&it.who, (uint32_t)g_ascii_strtoull(unknown, NULL, 10));
    pid_t thread = fuse_req_ctx(request)->pid;
    return write_proc(thread, "setgroups", "deny") ?: write_proc(thread, "gid_map", map);
}
