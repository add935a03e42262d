/*
 * Makes a directory of a thousand small files, lists it, and reads one back.
 *
 *     cc notes.c $(pkg-config --cflags --libs librfs) -o notes
 *     RFS_CONF=/etc/rfs/rfs.conf ./notes
 */
#include <rfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(int result, const char *what)
{
    if (result < 0) {
        fprintf(stderr, "cannot %s: %s\n", what, strerror(-result));
        exit(1);
    }
}

static int count_entry(void *count, const struct rfs_entry *entry)
{
    ++*(int *)count;
    return 0;
}

int main(void)
{
    struct rfs *fs;
    char *why;
    if (rfs_connect(NULL, NULL, &fs, &why) < 0) {
        fprintf(stderr, "%s\n", why);
        rfs_free(why);
        return 1;
    }
    check(rfs_mkdir(fs, "/notes", 0777), "make /notes");

    struct rfs_queue *queue;
    check(rfs_queue_open(fs, 0, &queue), "open a queue");
    for (int i = 0; i < 1000; i++) {
        char path[32], text[32];
        snprintf(path, sizeof path, "/notes/%d", i);
        snprintf(text, sizeof text, "This is note %d.", i);
        rfs_queue_create(queue, path, 0666, text, strlen(text), NULL);
    }
    check(rfs_queue_close(queue), "write the notes");

    int count = 0;
    check(rfs_list(fs, "/notes", 0, count_entry, &count), "list /notes");

    void *text;
    size_t size;
    check(rfs_fetch(fs, "/notes/42", 4096, &text, &size), "read a note");
    printf("%d notes. %s\n", count, (char *)text);
    rfs_free(text);

    check(rfs_disconnect(fs), "disconnect");
    return 0;
}
