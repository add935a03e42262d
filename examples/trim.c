/*
 * Cuts the first lines off a file of any size, and moves none of the rest.
 *
 *     cc trim.c $(pkg-config --cflags --libs librfs) -o trim
 *     ./trim /mnt/rfs /data/with-header.csv /data/bare.csv 1
 */
#include <fcntl.h>

#include "check.h"

int main(int argc, char **argv)
{
    if (argc != 5)
        return fputs("usage: trim MOUNT FILE NEW LINES\n", stderr), 2;
    struct rfs *fs = connect_to(argv[1]);
    struct rfs_file *old, *new;
    check(rfs_open(fs, argv[2], O_RDONLY, 0, &old), "open the file");

    uint64_t offset = 0;
    char byte;
    for (long lines = strtol(argv[4], NULL, 10);
         lines > 0 && check(rfs_pread(old, &byte, 1, offset), "read"); offset++)
        lines -= byte == '\n';

    struct rfs_slice *rest;
    check(rfs_yank(old, offset, INT64_MAX, &rest), "yank");
    rfs_close(old);
    check(rfs_open(fs, argv[3], O_WRONLY | O_CREAT | O_EXCL, 0666, &new), "make the new file");
    printf("%lld bytes shared\n", (long long)check(rfs_append(new, rest), "append"));
    check(rfs_close(new), "close");
    rfs_slice_free(rest);
    return rfs_disconnect(fs) < 0;
}
