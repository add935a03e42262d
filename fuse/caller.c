#include "fuse/caller.h"

#include <unistd.h>

enum { FS_ID_COLUMN = 3, MAP_COLUMNS = 3 };

static char *path_in_proc(pid_t thread, const char *name)
{
    return g_strdup_printf("/proc/%d/task/%d/%s", thread, thread, name);
}

static char *read_in_proc(pid_t thread, const char *name)
{
    g_autofree char *path = path_in_proc(thread, name);
    char *text = NULL;
    g_file_get_contents(path, &text, NULL, NULL);
    return text;
}

/* Gives what follows the label, or "". */
static const char *after(const char *status, const char *label)
{
    const char *found = status ? strstr(status, label) : NULL;
    return found ? found + strlen(label) : "";
}

/* The decimal numbers with which the text begins. */
static GArray *numbers_of(const char *text)
{
    GArray *numbers = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (char *end; text; text = end) {
        uint32_t number = (uint32_t)g_ascii_strtoull(text, &end, 10);
        if (end == text)
            break;
        g_array_append_val(numbers, number);
    }
    return numbers;
}

/* Requests have the numbers of our pid namespace, but /proc may be another's. */
static bool proc_is_ours(void)
{
    g_autofree char *self = g_file_read_link("/proc/self", NULL);
    return self && g_ascii_strtoll(self, NULL, 10) == getpid();
}

char *caller_read_proc(fuse_req_t request, const char *name)
{
    pid_t thread = fuse_req_ctx(request)->pid;
    return thread && proc_is_ours() ? read_in_proc(thread, name) : NULL;
}

/* Not so if the kernel acts under other credentials than the thread's, as overlayfs does,
 * or if root has been squashed. */
static bool acts_as(const char *status, const char *label, uint32_t id)
{
    g_autoptr(GArray) ids = numbers_of(after(status, label));
    return ids->len > FS_ID_COLUMN && g_array_index(ids, uint32_t, FS_ID_COLUMN) == id;
}

static bool shares_our_user_namespace(pid_t thread)
{
    g_autofree char *path = path_in_proc(thread, "ns/user");
    struct stat ours, theirs;
    if (stat("/proc/self/ns/user", &ours) != 0)
        return errno == ENOENT; /* This kernel has only one. */
    return stat(path, &theirs) == 0 && ours.st_ino == theirs.st_ino;
}

/* Each line of the map has the first id inside, the first as we know it, and a count. */
static uint32_t *ranges_of(pid_t thread, const char *map, size_t *count)
{
    g_autofree char *text = read_in_proc(thread, map);
    g_autoptr(GArray) numbers = numbers_of(text);
    uint32_t *ranges = g_new(uint32_t, numbers->len + 1);
    *count = 0;
    for (guint i = 0; i < numbers->len; i++)
        if (i % MAP_COLUMNS)
            ranges[(*count)++] = g_array_index(numbers, uint32_t, i);
    return ranges;
}

void caller_identify(fuse_req_t request, caller *out)
{
    const struct fuse_ctx *context = fuse_req_ctx(request);
    pid_t thread = context->pid;
    *out = (caller){{context->uid, context->gid, .powers = &out->powers}, false, PB__POWERS__INIT};
    g_autofree char *status = caller_read_proc(request, "status");
    out->is_known =
        acts_as(status, "\nUid:", context->uid) && acts_as(status, "\nGid:", context->gid);
    if (!out->is_known)
        return;

    g_autoptr(GArray) groups = numbers_of(after(status, "\nGroups:"));
    out->who.groups = g_array_steal(groups, &out->who.group_count);
    Pb__Powers *powers = &out->powers;
    powers->capabilities = g_ascii_strtoull(after(status, "\nCapEff:"), NULL, 16);
    if (powers->capabilities && !shares_our_user_namespace(thread)) {
        powers->confined = true;
        powers->uids = ranges_of(thread, "uid_map", &powers->n_uids);
        powers->gids = ranges_of(thread, "gid_map", &powers->n_gids);
    }
}

void caller_clear(caller *it)
{
    g_free((void *)it->who.groups);
    g_free(it->powers.uids);
    g_free(it->powers.gids);
}

bool caller_is_capable(fuse_req_t request, int capability)
{
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    return rights_capable(&it.who, capability);
}
