/* leaf.c: copies one file, link or special file. Each is made as a temporary, and then renamed. */
#include <limits.h>

#include "cli/files/copier.h"
#include "client/io/fingerprint.h"

#define RESUMABLE_BYTES ((off_t)8 << 20) /* a smaller file is quicker to start again */

/* Gives NULL, with errno set, if it cannot be read. */
static char *target_of(int link)
{
    char target[PATH_MAX];
    ssize_t size = readlinkat(link, "", target, sizeof target);
    return size < 0 ? NULL : g_strndup(target, size);
}

/* ---- Content ---- */

#define SHARE_BYTES (64 * MIB) /* at a time, so that progress shows */
#define BUFFER_BYTES (1 * MIB)

struct transfer {
    int from, to;
    uint64_t at;
    uint8_t *buffer; /* once copy_file_range() has been refused */
};

/* Have the first `length` bytes of both the same fingerprint? False too if that cannot be told. */
static bool content_equal(int a, int b, uint64_t length)
{
    uint64_t first, second;
    return !length || (fingerprint_file(b, length, NULL, &second) == 0 &&
                       fingerprint_file(a, length, NULL, &first) == 0 && first == second);
}

/* Returns how many bytes it moved, which is 0 at the end of the file, or a negative errno. */
static int move_some(struct transfer *transfer, uint64_t size)
{
    off_t from = (off_t)transfer->at, to = from;
    if (!transfer->buffer) {
        int moved = result_of(
            copy_file_range(transfer->from, &from, transfer->to, &to, MIN(size, SHARE_BYTES), 0));
        if (moved && moved != -EXDEV && moved != -EOPNOTSUPP && moved != -EINVAL &&
            moved != -ENOSYS)
            return moved;
        transfer->buffer = g_malloc(BUFFER_BYTES);
    }
    int got = result_of(pread(transfer->from, transfer->buffer, MIN(size, BUFFER_BYTES), from));
    return got <= 0 ? got : result_of(pwrite(transfer->to, transfer->buffer, got, to));
}

/* Moves transfer->at to the next data, and gives where that ends. With none, both are `size`. */
static int find_data(struct transfer *transfer, uint64_t size, uint64_t *end)
{
    *end = size;
    off_t start = lseek(transfer->from, (off_t)transfer->at, SEEK_DATA);
    if (start < 0) {
        if (errno == ENXIO)
            transfer->at = size;
        return errno == ENXIO || errno == EINVAL ? 0 : -errno;
    }
    off_t hole = lseek(transfer->from, start, SEEK_HOLE);
    transfer->at = MIN((uint64_t)start, size);
    if (hole > start)
        *end = MIN((uint64_t)hole, size);
    return 0;
}

/* Extends `to`, which has the first `offset` bytes of `from`, to `size`, in order and with the same
 * holes. Where the filesystem can, they share the bytes. Returns 0 or a negative errno. */
static int content_copy(int from, int to, uint64_t offset, uint64_t size, struct progress *progress)
{
    struct transfer transfer = {from, to, offset};
    uint64_t written = offset;
    int result = 0;
    for (uint64_t end = offset; transfer.at < size && result >= 0;) {
        if (transfer.at == end) {
            result = find_data(&transfer, size, &end);
        } else if ((result = move_some(&transfer, end - transfer.at)) > 0) {
            written = transfer.at += result;
            progress->bytes += result;
        } else if (result == 0) { /* It is shorter than it said. */
            size = transfer.at;
        }
    }
    g_free(transfer.buffer);
    return result < 0 ? result : written < size ? result_of(ftruncate(to, (off_t)size)) : 0;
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
static int fill(const struct spot *spot, const struct original *original,
                struct temporary *temporary)
{
    uint64_t size = original->status.st_size, had = temporary->status.st_size;
    if (had > size || !content_equal(original->fd, temporary->fd, had)) {
        had = 0;
        if (ftruncate(temporary->fd, 0) < 0)
            return -errno;
    }
    spot->walk->progress->resumed_bytes += had;
    return content_copy(original->fd, temporary->fd, had, size, spot->walk->progress);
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

/* Nobody sweeps the directory of a file at the top, so only a resumable temporary would be found
 * again.
 */
static bool make(const struct spot *spot, const struct original *original)
{
    bool regular = S_ISREG(original->status.st_mode);
    bool large = original->status.st_size >= RESUMABLE_BYTES;
    g_auto(temporary_file) temporary =
        temporary_plan(spot->at[TO], spot->names[TO], regular && (large || !spot->branch->parent));
    if (((const struct copier *)spot->walk->context)->in_transaction) {
        g_free(temporary.name);
        temporary.name = g_strdup(spot->names[TO]);
    }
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
        spot->walk->progress->copied++;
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
        spot->walk->progress->unchanged++;
    else
        spot->walk->progress->copied++;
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
    spot->walk->progress->unchanged += kept;
    bool there = kept || make(spot, original);
    if (has_links && !first)
        links_publish(copier->links, &original->status, there ? spot : NULL);
}
