/*
 * rfs-load: many calls in flight through librfs, from one thread. The cluster is $RFS_CONF's.
 *
 * The files are numbered, and fill WIDTH directories side by side, with 1,000 to each. It prints
 * how many calls it made, and in how many seconds.
 */
#include <errno.h>
#include <rfs.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { PER_DIRECTORY = 1000, PATH_BYTES = 512, STATS_AT_ONCE = 1 << 16 };

struct load {
    struct rfs *fs;
    struct rfs_queue *queue;
    const char *top;
    long width, first, end;
    double deadline;
};

static _Noreturn void usage(void)
{
    fputs("usage: rfs-load mkdir|create|stat TOP WIDTH FIRST END SECONDS [DEPTH]\n"
          "  mkdir   makes TOP, and the directories for files FIRST to END - 1\n"
          "  create  makes those files, empty\n"
          "  stat    looks at as many of them, picked at random\n",
          stderr);
    exit(2);
}

static long number(const char *text, long least)
{
    char *end;
    long value = strtol(text, &end, 10);
    if (end == text || *end || value < least)
        usage();
    return value;
}

static void check(int result, const char *what)
{
    if (result < 0) {
        fprintf(stderr, "rfs-load: %s: %s\n", what, strerror(-result));
        exit(1);
    }
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static long first_directory_beside(const struct load *load, long file)
{
    return file / (PER_DIRECTORY * load->width) * load->width;
}

static const char *path_of(const struct load *load, long file, char *path)
{
    long directory = first_directory_beside(load, file) + file % load->width;
    snprintf(path, PATH_BYTES, "%s/d%ld/f%ld", load->top, directory, file);
    return path;
}

static long make_directories(const struct load *load)
{
    char path[PATH_BYTES];
    int made = rfs_mkdir(load->fs, load->top, 0755);
    check(made == -EEXIST ? 0 : made, load->top);
    long first = first_directory_beside(load, load->first);
    long end = first_directory_beside(load, load->end - 1) + load->width;
    for (long directory = first; directory < end; directory++) {
        snprintf(path, sizeof path, "%s/d%ld", load->top, directory);
        rfs_queue_mkdir(load->queue, path, 0755, NULL);
    }
    return end - first;
}

static long create_files(const struct load *load)
{
    char path[PATH_BYTES];
    long file = load->first;
    for (; file < load->end && now() < load->deadline; file++)
        rfs_queue_create(load->queue, path_of(load, file, path), 0644, NULL, 0, NULL);
    return file - load->first;
}

static long stat_files(const struct load *load)
{
    static struct rfs_stat found[STATS_AT_ONCE];
    char path[PATH_BYTES];
    long count = load->end - load->first, done = 0;
    for (; done < count && now() < load->deadline; done++) {
        if (done % STATS_AT_ONCE == 0)
            check(rfs_queue_wait(load->queue), "stat");
        /* A stride that is prime visits no file twice. */
        long file = load->first + (long)((uint64_t)done * 2654435761U % (uint64_t)count);
        rfs_queue_stat(load->queue, path_of(load, file, path), 0, &found[done % STATS_AT_ONCE],
                       NULL);
    }
    return done;
}

int main(int argc, char **argv)
{
    if (argc != 7 && argc != 8)
        usage();
    long (*work)(const struct load *) = strcmp(argv[1], "mkdir") == 0    ? make_directories
                                        : strcmp(argv[1], "create") == 0 ? create_files
                                        : strcmp(argv[1], "stat") == 0   ? stat_files
                                                                         : NULL;
    if (!work)
        usage();
    struct load load = {.top = argv[2], .width = number(argv[3], 1), .first = number(argv[4], 0)};
    load.end = number(argv[5], load.first + 1);
    long seconds = number(argv[6], 1), depth = argc == 8 ? number(argv[7], 1) : 0;

    char *why;
    if (rfs_connect(NULL, NULL, &load.fs, &why) < 0) {
        fprintf(stderr, "rfs-load: %s\n", why);
        return 1;
    }
    check(rfs_queue_open(load.fs, (unsigned)depth, &load.queue), "queue");
    double start = now();
    load.deadline = start + (double)seconds;
    long calls = work(&load);
    check(rfs_queue_close(load.queue), argv[1]);
    printf("%ld %.6f\n", calls, now() - start);
    check(rfs_disconnect(load.fs), "disconnect");
    return 0;
}
