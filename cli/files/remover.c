/* remover.c: removes trees. It follows no symbolic link, and enters no other filesystem. */
#include "cli/files/walk.h"

/* Somebody else may be removing the same tree. */
static void conclude(const struct spot *spot, const char *doing, int error)
{
    const struct removal *removal = spot->walk->context;
    if (!error)
        removal->progress->removed++;
    else if (error != -ENOENT || (!spot->branch->parent && !removal->missing_is_fine))
        walk_fail(spot, FROM, doing, error);
}

static int remove_directory(const struct spot *spot)
{
    return result_of(unlinkat(spot->at[FROM], spot->names[FROM], AT_REMOVEDIR));
}

static bool is_mount_point(int fd)
{
    struct statx status;
    return statx(fd, "", AT_EMPTY_PATH, 0, &status) == 0 &&
           (status.stx_attributes & STATX_ATTR_MOUNT_ROOT);
}

static void enter(const struct spot *spot, int fd, const struct stat status[SIDES])
{
    const struct removal *removal = spot->walk->context;
    if (!removal->recursive) {
        walk_fail(spot, FROM, "it is a directory: add -r to remove it", 0);
        return;
    }
    if (is_mount_point(fd)) {
        walk_fail(spot, FROM, "it is a mount point, so it is left with all that it holds", 0);
        return;
    }
    if (removal->unlock)
        directory_unlock(fd, &status[FROM]);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    int error = directory_list(fd, names);
    if (error)
        conclude(spot, "list it", remove_directory(spot) ? error : 0);
    else
        walk_enter(spot, status, g_steal_pointer(&names), NULL);
}

static void visit(const struct spot *spot)
{
    int error = result_of(unlinkat(spot->at[FROM], spot->names[FROM], 0));
    /* Of a directory that may not be removed, the content perhaps may. */
    struct stat status[SIDES] = {0};
    g_auto(descriptor) fd =
        error == -EISDIR || error == -EACCES || error == -EPERM
            ? inode_open(spot->at[FROM], spot->names[FROM], O_PATH | O_DIRECTORY, &status[FROM])
            : -1;
    if (fd >= 0)
        enter(spot, fd, status);
    else
        conclude(spot, "remove it", error == -EISDIR ? fd : error);
}

static void leave(const struct spot *spot, struct branch *branch)
{
    if (!spot || branch->failed)
        return;
    int error = remove_directory(spot);
    if (error == -EBUSY)
        walk_fail(spot, FROM,
                  "it is busy: a tree stays while it has snapshots; see `rfs snapshot list`", 0);
    else
        conclude(spot, "remove it", error);
}

bool remove_trees(const struct removal *removal, char *const *paths)
{
    struct walk walk = {visit,         leave,          (void *)removal, removal->progress,
                        removal->jobs, removal->within};
    return walk_run(&walk, removal->within ? removal->within->at[TO] : AT_FDCWD, paths, NULL);
}
