/*
 * bulk.c: copies a small tree into RFS within a transaction, where a file takes no round of its
 * own. Whatever goes wrong, nothing has happened, and the usual way is left to say what it is.
 */
#include <sys/statvfs.h>

#include "cli/files/copier.h"
#include "client/io/control.h"

/* The most that an interruption makes it copy again. */
#define NAMES_MAX 20000
#define BYTES_MAX (256 * MIB)
#define FILE_BYTES_MOST (8 * MIB) /* a larger one can be resumed, and is worth a thread */
#define NAMES_MIN 16              /* for which a commit pays */
#define DEPTH_MAX 32
#define JOBS_MAX 4

struct census {
    size_t names;
    uint64_t bytes;
};

/* A hard link may lead out of the tree, and a transaction shows set-id bits and devices otherwise.
 */
static bool is_plain(const struct stat *status)
{
    if (S_ISREG(status->st_mode) &&
        (status->st_size >= (off_t)FILE_BYTES_MOST || (status->st_mode & (S_ISUID | S_ISGID))))
        return false;
    return (S_ISREG(status->st_mode) || S_ISLNK(status->st_mode)) && status->st_nlink == 1;
}

static bool fits(int directory, struct census *census, unsigned depth)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    if (depth > DEPTH_MAX || directory_list(directory, names) != 0 ||
        (census->names += names->len) > NAMES_MAX)
        return false;
    for (guint i = 0; i < names->len; i++) {
        struct stat status;
        if (fstatat(directory, names->pdata[i], &status, AT_SYMLINK_NOFOLLOW) < 0)
            return false;
        g_auto(descriptor) below =
            S_ISDIR(status.st_mode) ? inode_open(directory, names->pdata[i], O_PATH, &status) : -1;
        if (below >= 0 ? !fits(below, census, depth + 1)
                       : !is_plain(&status) || (census->bytes += status.st_size) > BYTES_MAX)
            return false;
    }
    return true;
}

/* What an aborted transaction has made takes its room for some seconds more, while the usual way
 * makes it again. */
static bool has_room_for_two(int directory, const struct census *census)
{
    struct statvfs room;
    return fstatvfs(directory, &room) == 0 && room.f_favail / 2 > census->names &&
           room.f_bavail / 2 * room.f_frsize >= census->bytes;
}

/* Opens the top of the mount that the directory is on, and gives the path from there. */
static int open_top(int directory, char **below)
{
    g_autofree char *path = realpath(fd_path(directory).text, NULL);
    g_autofree char *top = path ? mount_top_of(path) : NULL;
    if (!top)
        return -ENOENT;
    *below = g_strdup(path + strlen(top));
    return result_of(open(top, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
}

/* Begins a transaction that lasts while *top is open, and opens the directory as that shows it. */
static int begin(int directory, const struct stat *status, int *top)
{
    g_autofree char *below = NULL;
    Pb__ControlRequest request = control_request(PB__CONTROL_REQUEST__VERB__BEGIN);
    autofree_message(Pb__ControlReply) reply = NULL;
    int error =
        (*top = open_top(directory, &below)) < 0 ? *top : control_call(*top, &request, &reply);
    if (error)
        return error;
    g_autofree char *path =
        g_strdup_printf("%.*s/%s/.", (int)reply->name.len, (const char *)reply->name.data, below);
    struct stat shown;
    int fd = inode_open(*top, path, O_PATH | O_DIRECTORY, &shown);
    if (fd < 0 || inode_same(&shown, status))
        return fd;
    close(fd);
    return -ESTALE;
}

static bool copy_within(const struct spot *spot, const struct original *original, int view,
                        const char *name, struct progress *counts)
{
    const struct copier *outer = spot->walk->context;
    struct copier copier = {.jobs = MIN(outer->jobs, JOBS_MAX), counts, .in_transaction = true};
    g_autofree char *from = g_strconcat(fd_path(original->fd).text, "/.", NULL);
    g_autofree char *to = g_strconcat(fd_path(view).text, "/", name, NULL);
    struct stat taken;
    return lstat(to, &taken) < 0 && errno == ENOENT &&
           copier_run(&copier, (char *[]){from, NULL}, (char *[]){to, NULL});
}

bool copy_in_bulk(const struct spot *spot, const struct original *original)
{
    struct copier *copier = spot->walk->context;
    if (copier->mirror || copier->in_transaction || copier->one_by_one)
        return false;
    g_autofree char *name = g_path_get_basename(spot->names[TO]);
    g_autofree char *above = g_path_get_dirname(spot->names[TO]);
    g_autofree char *inside = g_strconcat(above, "/.", NULL);
    struct stat status;
    g_auto(descriptor) directory = inode_open(spot->at[TO], inside, O_PATH | O_DIRECTORY, &status);
    struct census census = {0};
    if (directory < 0 || !control_cluster_of(-1, fd_path(directory).text) ||
        !fits(original->fd, &census, 0) || census.names < NAMES_MIN ||
        !has_room_for_two(directory, &census))
        return false;

    g_auto(descriptor) top = -1;
    g_auto(descriptor) view = begin(directory, &status, &top);
    struct progress counts = {.mute = true};
    Pb__ControlRequest commit = control_request(PB__CONTROL_REQUEST__VERB__COMMIT);
    if (view < 0 || !copy_within(spot, original, view, name, &counts) ||
        control_call(top, &commit, NULL) != 0) {
        copier->one_by_one = true; /* or each directory below would fail in the same way */
        return false;
    }
    copier->progress->found += counts.found - 1; /* the top is the caller's */
    copier->progress->done += counts.done - 1;
    copier->progress->copied += counts.copied;
    copier->progress->bytes += counts.bytes;
    return true;
}
