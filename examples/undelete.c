/*
 * Brings a file back from the newest snapshot that has it, for a day, and prints its fingerprint.
 *
 *     cc undelete.c $(pkg-config --cflags --libs librfs) -o undelete
 *     ./undelete /mnt/rfs /home ada/thesis.tex /home/ada/found.tex
 */
#include <errno.h>
#include <fcntl.h>

#include "check.h"

struct search {
    struct rfs *fs, *newest;
    const char *tree, *path;
};

static int look_in(void *context, const char *name, struct rfs_time taken)
{
    struct search *search = context;
    struct rfs *snapshot;
    struct rfs_stat found;
    check(rfs_snapshot_open(search->fs, search->tree, name, &snapshot), "open a snapshot");
    if (rfs_stat(snapshot, search->path, 0, &found) < 0)
        return rfs_disconnect(snapshot);
    rfs_disconnect(search->newest);
    search->newest = snapshot;
    return 0;
}

int main(int argc, char **argv)
{
    if (argc != 5)
        return fputs("usage: undelete MOUNT TREE PATH-IN-TREE NEW\n", stderr), 2;
    struct search search = {connect_to(argv[1]), NULL, argv[2], argv[3]};
    check(rfs_snapshot_list(search.fs, search.tree, look_in, &search), "list the snapshots");
    struct rfs_range all = {NULL, 0, INT64_MAX};
    check(search.newest ? rfs_open(search.newest, search.path, O_RDONLY, 0, &all.file) : -ENOENT,
          "find it");

    struct rfs_file *new;
    uint64_t sum;
    check(rfs_open(search.fs, argv[4], O_WRONLY | O_CREAT | O_EXCL, 0600, &new),
          "make the new file");
    check(rfs_splice(new, 0, &all, 1), "share its bytes");
    check(rfs_close(new), "close");
    check(rfs_expire(search.fs, argv[4], 86400), "have it expire");
    check(rfs_sum(search.fs, argv[4], &sum), "sum it");
    printf("%016llx\n", (unsigned long long)sum);
    rfs_close(all.file);
    rfs_disconnect(search.newest);
    return rfs_disconnect(search.fs) < 0;
}
