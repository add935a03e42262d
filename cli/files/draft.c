#include "cli/files/draft.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/file.h>

#include "base/checksum.h"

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

bool is_draft_name(const char *name)
{
    return g_str_has_prefix(name, PREFIX) && strlen(name) == strlen(PREFIX) + DIGITS &&
           strspn(name + strlen(PREFIX), "0123456789abcdef") == DIGITS;
}

struct draft draft_plan(int at, const char *name, bool lasting)
{
    const char *last = last_name(name);
    uint64_t number = lasting ? checksum_seeded(last, strlen(last), geteuid())
                              : (uint64_t)g_random_int() << 32 | g_random_int();
    return (struct draft){at, hidden_sibling(name, PREFIX, number), -1, .lasting = lasting};
}

/* Gives -EAGAIN to be called again. Nothing that another user has put there is written to. */
static int open_lasting(struct draft *draft)
{
    draft->fd = inode_open(draft->at, draft->name, O_RDWR | O_CREAT | O_EXCL, &draft->status);
    bool found = draft->fd == -EEXIST;
    if (found)
        draft->fd = inode_open(draft->at, draft->name, O_RDWR, &draft->status);
    if (draft->fd < 0 && !found)
        return draft->fd;
    if (draft->fd >= 0) {
        struct stat named;
        if (flock(draft->fd, LOCK_EX) < 0 && errno != ENOLCK && errno != EOPNOTSUPP)
            return -errno;
        if (fstatat(draft->at, draft->name, &named, AT_SYMLINK_NOFOLLOW) < 0 ||
            !inode_same(&named, &draft->status))
            return -EAGAIN; /* The run that had the lock has finished it. */
        draft->status = named;
        if (!found || (S_ISREG(named.st_mode) && named.st_nlink == 1 && named.st_uid == geteuid()))
            return 0;
    }
    return unlinkat(draft->at, draft->name, 0) == 0 || errno == ENOENT ? -EAGAIN : -errno;
}

int draft_open(struct draft *draft)
{
    if (!draft->lasting) {
        draft->fd = inode_open(draft->at, draft->name, O_RDWR | O_CREAT | O_EXCL, &draft->status);
        return MIN(draft->fd, 0);
    }
    int error = -EAGAIN;
    for (int tries = 0; tries < OPEN_TRIES && error == -EAGAIN; tries++) {
        descriptor_close(draft->fd);
        error = open_lasting(draft);
    }
    return error;
}

/* Closing a duplicate reports what could not be written, and keeps the lock. */
int draft_finish(struct draft *draft, const char *name)
{
    int duplicate = draft->fd < 0 ? 0 : result_of(dup(draft->fd));
    int error = draft->fd < 0 || duplicate < 0 ? duplicate : result_of(close(duplicate));
    if (!error)
        error = result_of(renameat(draft->at, draft->name, draft->at, name));
    if (!error)
        g_clear_pointer(&draft->name, g_free);
    return error;
}

void draft_clear(struct draft *draft)
{
    if (draft->name && !draft->lasting)
        unlinkat(draft->at, draft->name, 0);
    descriptor_close(draft->fd);
    g_free(draft->name);
}
