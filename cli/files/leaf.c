/* leaf.c: copies one file, link or special file. Each is made as a temporary, and then renamed. */
#include <limits.h>

#include "cli/files/copier.h"
#include "cli/files/temporary.h"

#define RESUMABLE_BYTES ((off_t)8 << 20) /* a smaller file is quicker to start again */

static struct progress *progress_of(const struct spot *spot)
{
    return spot->walk->progress;
}

/* Gives NULL, with errno set, if it cannot be read. */
static char *target_of(int link)
{
    char target[PATH_MAX];
    ssize_t size = readlinkat(link, "", target, sizeof target);
    return size < 0 ? NULL : g_strndup(target, size);
}

/* ---- What is there already ---- */

static bool looks_alike(const struct stat *a, const struct stat *b)
{
    return (a->st_mode & S_IFMT) == (b->st_mode & S_IFMT) && a->st_size == b->st_size &&
           a->st_rdev == b->st_rdev && time_same(a->st_mtim, b->st_mtim);
}

static bool holds_the_same(const struct original *original, int fd)
{
    if (S_ISREG(original->status.st_mode))
        return content_equal(original->fd, fd, original->status.st_size);
    if (!S_ISLNK(original->status.st_mode))
        return true;
    g_autofree char *wanted = target_of(original->fd), *target = target_of(fd);
    return wanted && target && g_str_equal(wanted, target);
}

/* A file with other names is never changed, since those may be outside the copy. */
static bool keep(const struct spot *spot, const struct original *original,
                 const struct stat *existing)
{
    const struct copier *copier = spot->walk->context;
    if (!looks_alike(&original->status, existing))
        return false;
    struct stat status;
    const char *doing;
    g_auto(descriptor) fd = inode_open(spot->at[TO], spot->names[TO],
                                       S_ISREG(existing->st_mode) ? O_RDONLY : O_PATH, &status);
    if (fd < 0 || !looks_alike(&original->status, &status) || !holds_the_same(original, fd))
        return false;
    if (status.st_nlink > 1)
        return attributes_equal(original, fd) && links_claim(copier->links, &status);
    if (!links_claim(copier->links, &status))
        return false;
    int error = attributes_copy(original, fd, &doing);
    return !error || (error == -EOPNOTSUPP && !copier->mirror) || attributes_equal(original, fd);
}

/* ---- Making it ---- */

/* What a temporary has is used only if the original begins with the same bytes now. */
static int fill(const struct spot *spot, const struct original *original, struct temporary *temporary)
{
    uint64_t size = original->status.st_size, had = temporary->status.st_size;
    if (had > size || !content_equal(original->fd, temporary->fd, had)) {
        had = 0;
        if (ftruncate(temporary->fd, 0) < 0)
            return -errno;
    }
    progress_of(spot)->resumed_bytes += had;
    return content_copy(original->fd, temporary->fd, had, size, progress_of(spot));
}

static int make_special(const struct original *original, const struct temporary *temporary)
{
    const struct stat *status = &original->status;
    if (!S_ISLNK(status->st_mode))
        return result_of(mknodat(temporary->at, temporary->name,
                                 (status->st_mode & S_IFMT) | S_IRUSR | S_IWUSR, status->st_rdev));
    g_autofree char *target = target_of(original->fd);
    return target ? result_of(symlinkat(target, temporary->at, temporary->name)) : -errno;
}

static bool has_changed(const struct original *original)
{
    struct stat now;
    return fstat(original->fd, &now) == 0 && !looks_alike(&original->status, &now);
}

/* Nobody sweeps the directory of a file at the top, so only a resumable temporary would be found again.
 */
static bool make(const struct spot *spot, const struct original *original)
{
    bool regular = S_ISREG(original->status.st_mode);
    bool large = original->status.st_size >= RESUMABLE_BYTES;
    g_auto(temporary_file) temporary =
        temporary_plan(spot->at[TO], spot->names[TO], regular && (large || !spot->branch->parent));
    const char *doing = "create it";
    int error = regular ? temporary_open(&temporary) : make_special(original, &temporary);
    if (!error && !regular) {
        temporary.fd = inode_open(temporary.at, temporary.name, O_PATH, &temporary.status);
        error = temporary.fd < 0 ? temporary.fd : temporary.status.st_nlink == 1 ? 0 : -ESTALE;
    } else if (!error) {
        doing = "copy to it";
        temporary.resumable = large;
        error = fill(spot, original, &temporary);
    }
    if (!error) {
        copy_attributes(spot, original, temporary.fd);
        error = temporary_finish(&temporary, spot->names[TO]);
    }
    if (error)
        walk_fail(spot, TO, doing, error);
    else if (regular && has_changed(original))
        walk_fail(spot, FROM, "it changed while it was being copied", 0);
    else
        progress_of(spot)->copied++;
    return !error;
}

static int make_link(const struct spot *spot, const struct first_copy *first, bool replaces)
{
    g_auto(descriptor) at = walk_open(spot->walk, first->branch, TO);
    if (at < 0 && at != AT_FDCWD)
        return at;
    if (!replaces)
        return result_of(linkat(at, first->name, spot->at[TO], spot->names[TO], 0));
    g_auto(temporary_file) temporary = temporary_plan(spot->at[TO], spot->names[TO], false);
    int error = result_of(linkat(at, first->name, temporary.at, temporary.name, 0));
    return error ? error : temporary_finish(&temporary, spot->names[TO]);
}

/* Returns whether the name is a link to the first copy now. */
static bool link_to(const struct spot *spot, const struct first_copy *first,
                    const struct stat *existing)
{
    bool linked = existing && inode_same(existing, &first->status);
    int error = linked ? 0 : make_link(spot, first, existing != NULL);
    if (error)
        walk_fail(spot, TO, "make it a hard link, so it becomes a file of its own", error);
    else if (linked)
        progress_of(spot)->unchanged++;
    else
        progress_of(spot)->copied++;
    return !error;
}

void copy_leaf(const struct spot *spot, const struct original *original,
               const struct stat *existing)
{
    const struct copier *copier = spot->walk->context;
    bool has_links = original->status.st_nlink > 1;
    const struct first_copy *first =
        has_links ? links_find(copier->links, &original->status) : NULL;
    if (first && link_to(spot, first, existing))
        return;
    bool kept = existing && keep(spot, original, existing);
    progress_of(spot)->unchanged += kept;
    bool there = kept || make(spot, original);
    if (has_links && !first)
        links_publish(copier->links, &original->status, there ? spot : NULL);
}
