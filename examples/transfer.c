/*
 * Takes one from the number in one file and adds it to that in another, both or neither.
 *
 *     cc transfer.c $(pkg-config --cflags --libs librfs) -o transfer
 *     ./transfer /mnt/rfs /stock/east /stock/west
 */
#include <errno.h>
#include <fcntl.h>

#include "check.h"

static void add(struct rfs *view, const char *path, long amount)
{
    struct rfs_file *file;
    char text[32] = "";
    check(rfs_open(view, path, O_RDWR, 0, &file), "open");
    check(rfs_pread(file, text, sizeof text - 1, 0), "read");
    int size = snprintf(text, sizeof text, "%20ld\n", strtol(text, NULL, 10) + amount);
    check(rfs_pwrite(file, text, (size_t)size, 0), "write");
    check(rfs_close(file), "close");
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return fputs("usage: transfer MOUNT FROM TO\n", stderr), 2;
    struct rfs *fs = connect_to(argv[1]), *view;
    int result;
    do {
        check(rfs_begin(fs, &view), "begin");
        add(view, argv[2], -1);
        add(view, argv[3], 1);
    } while ((result = rfs_commit(view)) == -EAGAIN);
    check(result, "commit");
    return rfs_disconnect(fs) < 0;
}
