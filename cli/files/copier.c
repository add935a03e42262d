#include "cli/files/copier.h"

#define REMOVER_JOBS 4 /* for each of the copy's threads that has something to remove */

/* A branch's data. */
struct directory {
    bool is_new;
    GPtrArray *temporaries; /* that earlier runs left there */
};

bool copy_attributes(const struct spot *spot, const struct original *original, int fd)
{
    struct copier *copier = spot->walk->context;
    const char *doing;
    int error = attributes_copy(original, fd, &doing);
    if (error == -EOPNOTSUPP && !copier->mirror && !copier->in_transaction) {
        if (!atomic_exchange(&copier->warned, true))
            progress_say(copier->progress, "warning",
                         "the destination cannot hold some xattrs or ACLs; they are left out");
        return true;
    }
    if (error)
        walk_fail(spot, TO, doing, error);
    return !error;
}

/* `names` are in the spot's directory, and end with NULL. */
static bool remove_copies(const struct spot *spot, char *const *names)
{
    const struct copier *copier = spot->walk->context;
    struct removal removal = {
        .recursive = true,
        .missing_is_fine = true,
        .unlock = true,
        .jobs = MIN(copier->jobs, REMOVER_JOBS),
        .progress = copier->progress,
        .within = spot,
    };
    bool removed = remove_trees(&removal, names);
    if (!removed)
        spot->branch->failed = true;
    return removed;
}

/* ---- Directories ---- */

/* Of the names that only the copy has, notes the temporaries, and a mirror removes the rest. */
static int sort_out(const struct spot *spot, int fd, GPtrArray *wanted, GPtrArray *temporaries)
{
    const struct copier *copier = spot->walk->context;
    g_autoptr(GPtrArray) present = g_ptr_array_new_with_free_func(g_free);
    int error = directory_list(fd, present);
    if (error)
        return copier->mirror ? error : 0;
    g_autoptr(GHashTable) known = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < wanted->len; i++)
        g_hash_table_add(known, wanted->pdata[i]);

    g_autoptr(GPtrArray) extra = g_ptr_array_new();
    for (guint i = 0; i < present->len; i++) {
        const char *name = present->pdata[i];
        struct stat status;
        if (g_hash_table_contains(known, name))
            continue;
        if (is_temporary_name(name) && fstatat(fd, name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
            !S_ISDIR(status.st_mode))
            g_ptr_array_add(temporaries, g_strdup(name));
        else if (copier->mirror)
            g_ptr_array_add(extra, (void *)name);
    }
    if (extra->len) {
        g_ptr_array_add(extra, NULL);
        struct branch here = {spot->branch, {[TO] = (char *)spot->names[TO]}};
        remove_copies(&(struct spot){spot->walk, &here, {[TO] = fd}}, (char **)extra->pdata);
        if (here.failed)
            spot->branch->failed = true;
    }
    return 0;
}

/* What copier_objection() cannot see: a mount inside one tree may lead to the top of the other. */
static bool is_other_top(const struct spot *spot, enum side side, int fd, const struct stat *status)
{
    enum side other = side == FROM ? TO : FROM;
    const struct branch *top = spot->branch;
    while (top->depth > 1)
        top = top->parent;
    if (!top->parent || top->status[other].st_ino != status->st_ino)
        return false;
    g_auto(descriptor) top_fd = walk_open(spot->walk, top, other);
    return inode_same_at(fd, top_fd);
}

/* Until it is left, a new directory is for the caller alone. */
static void copy_directory(const struct spot *spot, const struct original *original, bool is_new)
{
    const struct copier *copier = spot->walk->context;
    struct stat status[SIDES] = {original->status};
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    if (is_other_top(spot, FROM, original->fd, &status[FROM]))
        return walk_fail(spot, FROM, "it is the copy itself, and is left out", 0);
    if (is_new && copy_in_bulk(spot, original))
        return;
    int error = directory_list(original->fd, names);
    if (error)
        return walk_fail(spot, FROM, "list it", error);
    if (is_new && (error = result_of(mkdirat(spot->at[TO], spot->names[TO], S_IRWXU))))
        return walk_fail(spot, TO, "create it", error);
    g_auto(descriptor) fd =
        inode_open(spot->at[TO], spot->names[TO], O_PATH | O_DIRECTORY, &status[TO]);
    if (fd < 0)
        return walk_fail(spot, TO, "open it", fd);
    if (is_other_top(spot, TO, fd, &status[TO]))
        return walk_fail(spot, TO, "it is the original itself, and is left alone", 0);

    directory_unlock(fd, &status[TO]);
    struct directory directory = {is_new, g_ptr_array_new_with_free_func(g_free)};
    if (!is_new && (error = sort_out(spot, fd, names, directory.temporaries)))
        walk_fail(spot, TO, "list it", error);
    if (copier->mirror && spot->branch->parent && (error = attributes_copy_tree(original->fd, fd)))
        walk_fail(spot, TO, "make it a tree", error);
    walk_enter(spot, status, g_steal_pointer(&names), g_memdup2(&directory, sizeof directory));
}

static void leave(const struct spot *spot, struct branch *branch)
{
    g_autofree struct directory *directory = branch->data;
    g_autoptr(GPtrArray) temporaries = directory->temporaries;
    if (!spot)
        return;
    const struct copier *copier = spot->walk->context;
    struct stat status[SIDES];
    g_auto(descriptor) from = inode_open(spot->at[FROM], spot->names[FROM], O_PATH, &status[FROM]);
    g_auto(descriptor) to = inode_open(spot->at[TO], spot->names[TO], O_PATH, &status[TO]);
    for (enum side side = FROM; side < SIDES; side++) {
        int fd = side == FROM ? from : to;
        if (fd < 0 || !inode_same(&status[side], &branch->status[side]))
            return walk_fail(spot, side, "open it again", fd < 0 ? fd : -ESTALE);
    }
    for (guint i = 0; i < temporaries->len && !branch->failed; i++)
        unlinkat(to, temporaries->pdata[i], 0);

    /* A user may copy into somebody else's directory, which then stays as it is. */
    bool is_ours = directory->is_new || geteuid() == 0 || status[TO].st_uid == geteuid();
    struct original original = {from, branch->status[FROM], copier->mirror};
    if ((!is_ours && (!copier->mirror || attributes_equal(&original, to))) ||
        copy_attributes(spot, &original, to))
        (*(directory->is_new ? &copier->progress->copied : &copier->progress->unchanged))++;
}

/* ---- Any name ---- */

/* Only a regular file is really opened: that may wake a device, or the other end of a pipe. */
static int open_original(const struct spot *spot, struct stat *status)
{
    int error = result_of(fstatat(spot->at[FROM], spot->names[FROM], status, AT_SYMLINK_NOFOLLOW));
    if (error)
        return error;
    bool regular = S_ISREG(status->st_mode);
    int fd = inode_open(spot->at[FROM], spot->names[FROM], regular ? O_RDONLY : O_PATH, status);
    if (fd < 0 || regular == S_ISREG(status->st_mode))
        return fd;
    close(fd);
    return -ESTALE;
}

static void visit(const struct spot *spot)
{
    const struct copier *copier = spot->walk->context;
    const struct directory *parent = spot->branch->data;
    struct original original = {.with_copies = copier->mirror};
    g_auto(descriptor) fd = open_original(spot, &original.status);
    if ((original.fd = fd) < 0)
        return walk_fail(spot, FROM, "read it", fd);

    struct stat existing;
    int error =
        parent && parent->is_new
            ? -ENOENT
            : result_of(fstatat(spot->at[TO], spot->names[TO], &existing, AT_SYMLINK_NOFOLLOW));
    if (error && error != -ENOENT)
        return walk_fail(spot, TO, "look at it", error);
    bool exists = !error, is_directory = S_ISDIR(original.status.st_mode);
    if (exists && S_ISDIR(existing.st_mode) != is_directory) {
        if (!copier->mirror || !parent)
            return walk_fail(spot, TO,
                             is_directory ? "it is not a directory, but the original is one"
                                          : "it is a directory, but the original is not",
                             0);
        if (!remove_copies(spot, (char *[]){(char *)spot->names[TO], NULL}))
            return;
        exists = false;
    }
    if (is_directory)
        copy_directory(spot, &original, !exists);
    else
        copy_leaf(spot, &original, exists ? &existing : NULL);
}

bool copier_run(struct copier *copier, char *const *from, char *const *to)
{
    struct walk walk = {visit, leave, copier, copier->progress, copier->jobs};
    copier->links = links_create();
    bool copied = walk_run(&walk, AT_FDCWD, from, to);
    g_clear_pointer(&copier->links, links_destroy);
    return copied;
}

/* ---- Before it starts ---- */

/* Is the way to a directory through one that no listing shows, as that to a snapshot is? */
static bool is_in_snapshots(int inner, int outer)
{
    struct stat status;
    g_auto(descriptor) snapshots = inode_open(outer, ".snapshots", O_PATH | O_DIRECTORY, &status);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    return snapshots >= 0 && directory_within(inner, snapshots) &&
           directory_list(outer, names) == 0 &&
           !g_ptr_array_find_with_equal_func(names, ".snapshots", g_str_equal, NULL);
}

const char *copier_objection(const struct copier *copier, const char *from, const char *to)
{
    struct stat original, existing, above;
    g_autofree char *parent = g_path_get_dirname(to);
    g_auto(descriptor) from_fd = inode_open(AT_FDCWD, from, O_PATH, &original);
    g_auto(descriptor) to_fd = inode_open(AT_FDCWD, to, O_PATH, &existing);
    if (from_fd < 0)
        return g_strerror(-from_fd);
    if (to_fd >= 0 && inode_same_at(from_fd, to_fd))
        return "the original and the copy are the same file";
    if (!S_ISDIR(original.st_mode))
        return NULL;

    bool onto_directory = to_fd >= 0 && S_ISDIR(existing.st_mode);
    g_autofree char *inside = g_strconcat(onto_directory ? to : parent, "/.", NULL);
    g_auto(descriptor) place = inode_open(AT_FDCWD, inside, O_PATH, &above);
    if (place >= 0 && directory_within(place, from_fd))
        return "a directory cannot be copied into itself";
    if (copier->mirror && onto_directory && directory_within(from_fd, to_fd) &&
        !is_in_snapshots(from_fd, to_fd))
        return "it lies within its mirror, which would remove it";
    return NULL;
}
