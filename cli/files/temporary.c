/*
 * temporary.c: a file under a hidden name beside its own, which it takes only once it is whole.
 *
 * A *resumable* temporary has a name that follows from the file's, so that a later run finds it,
 * and a lock keeps two runs from writing it at once. Any other has a name of its own.
 */
#include <inttypes.h>
#include <stdio.h>
#include <sys/file.h>

#include "base/checksum.h"
#include "cli/files/inode.h"

#define PREFIX ".rfs-part-"
#define DIGITS 16
#define OPEN_TRIES 16

static const char *last_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

char *hidden_sibling(const char *path, const char *prefix, uint64_t number)
{
    return g_strdup_printf("%.*s%s%016" PRIx64, (int)(last_name(path) - path), path, prefix,
                           number);
}

bool is_temporary_name(const char *name)
{
    return g_str_has_prefix(name, PREFIX) && strlen(name) == strlen(PREFIX) + DIGITS &&
           strspn(name + strlen(PREFIX), "0123456789abcdef") == DIGITS;
}

struct temporary temporary_plan(int at, const char *name, bool resumable)
{
    const char *last = last_name(name);
    uint64_t number = resumable ? checksum_seeded(last, strlen(last), geteuid())
                                : (uint64_t)g_random_int() << 32 | g_random_int();
    return (struct temporary){at, hidden_sibling(name, PREFIX, number), -1, .resumable = resumable};
}

/* Gives -EAGAIN to be called again. Nothing that another user has put there is written to. */
static int open_resumable(struct temporary *temporary)
{
    temporary->fd =
        inode_open(temporary->at, temporary->name, O_RDWR | O_CREAT | O_EXCL, &temporary->status);
    bool found = temporary->fd == -EEXIST;
    if (found)
        temporary->fd = inode_open(temporary->at, temporary->name, O_RDWR, &temporary->status);
    if (temporary->fd < 0 && !found)
        return temporary->fd;
    if (temporary->fd >= 0) {
        struct stat named;
        if (flock(temporary->fd, LOCK_EX) < 0 && errno != ENOLCK && errno != EOPNOTSUPP)
            return -errno;
        if (fstatat(temporary->at, temporary->name, &named, AT_SYMLINK_NOFOLLOW) < 0 ||
            !inode_same(&named, &temporary->status))
            return -EAGAIN; /* The run that had the lock has finished it. */
        temporary->status = named;
        if (!found || (S_ISREG(named.st_mode) && named.st_nlink == 1 && named.st_uid == geteuid()))
            return 0;
    }
    return unlinkat(temporary->at, temporary->name, 0) == 0 || errno == ENOENT ? -EAGAIN : -errno;
}

int temporary_open(struct temporary *temporary)
{
    if (!temporary->resumable) {
        temporary->fd = inode_open(temporary->at, temporary->name, O_RDWR | O_CREAT | O_EXCL,
                                   &temporary->status);
        return MIN(temporary->fd, 0);
    }
    int error = -EAGAIN;
    for (int tries = 0; tries < OPEN_TRIES && error == -EAGAIN; tries++) {
        descriptor_close(temporary->fd);
        error = open_resumable(temporary);
    }
    return error;
}

/* Closing a duplicate reports what could not be written, and keeps the lock. */
int temporary_finish(struct temporary *temporary, const char *name)
{
    if (g_str_equal(temporary->name, name)) { /* in a transaction, whose commit reports that */
        g_clear_pointer(&temporary->name, g_free);
        return 0;
    }
    int duplicate = temporary->fd < 0 ? 0 : result_of(dup(temporary->fd));
    int error = temporary->fd < 0 || duplicate < 0 ? duplicate : result_of(close(duplicate));
    if (!error)
        error = result_of(renameat(temporary->at, temporary->name, temporary->at, name));
    if (!error)
        g_clear_pointer(&temporary->name, g_free);
    return error;
}

void temporary_clear(struct temporary *temporary)
{
    if (temporary->name && !temporary->resumable)
        unlinkat(temporary->at, temporary->name, 0);
    descriptor_close(temporary->fd);
    g_free(temporary->name);
}
