/*
 * submounts.c: the parts of the filesystem on which the caller has something else mounted, such as
 * a read-only bind mount of a subdirectory. No plain call of the caller's can change them. An
 * expiry, a restore or a transaction does not go by the kernel's paths, and so has to be kept out
 * of them.
 */
#include "fuse/proc/process.h"
#include "fuse/rights/rights.h"

/* Gives 0 as the inode if there is none, as for a path within a view. */
static int resolve(const struct mount *mount, const char *path, uint64_t *ino)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    *ino = mount->root;
    for (char **name = names; *name; name++) {
        struct client_entry entry;
        int error = **name ? client_lookup(mount->client, *ino, span_of_text(*name), &entry) : 0;
        if (error) {
            *ino = 0;
            return error == -ENOENT || error == -ESTALE || error == -EACCES ? 0 : error;
        }
        if (**name)
            *ino = entry.attr.stat.st_ino;
    }
    return 0;
}

static int find_covered(fuse_req_t request, GArray *inos)
{
    const struct mount *mount = mount_of(request);
    g_autofree char *table = caller_read_proc(request, "mountinfo");
    g_autoptr(GPtrArray) paths = mount_table_covered(table ?: "", mount->device);
    int error = 0;
    for (guint i = 0; i < paths->len && !error; i++) {
        uint64_t ino;
        error = resolve(mount, paths->pdata[i], &ino);
        if (ino)
            g_array_append_val(inos, ino);
    }
    return error;
}

/* Gives `verdict` if one of the inodes is at or below one of the tops. */
static int check_below(const struct mount *mount, const GArray *inos, const GArray *tops,
                       int verdict)
{
    for (guint i = 0; i < inos->len && tops->len; i++) {
        for (uint64_t at = g_array_index(inos, uint64_t, i); at;) {
            for (guint j = 0; j < tops->len; j++)
                if (at == g_array_index(tops, uint64_t, j))
                    return verdict;
            struct client_attr attr;
            int error = at == mount->root ? -ESTALE : client_getattr(mount->client, at, &attr);
            if (error && error != -ESTALE)
                return error;
            at = error || attr.parent == at ? 0 : attr.parent;
        }
    }
    return 0;
}

int submounts_check_removal(fuse_req_t request, uint64_t ino)
{
    g_autoptr(GArray) covered = g_array_new(FALSE, FALSE, sizeof ino);
    g_autoptr(GArray) top = g_array_append_val(g_array_new(FALSE, FALSE, sizeof ino), ino);
    return find_covered(request, covered) ?: check_below(mount_of(request), covered, top, -EBUSY);
}

int submounts_check_changes(fuse_req_t request, const GArray *inos)
{
    g_autoptr(GArray) covered = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    return find_covered(request, covered) ?: check_below(mount_of(request), inos, covered, -EROFS);
}
