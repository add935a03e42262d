/*
 * Sorts a file of large records by their first ten bytes, in the three steps of a MapReduce sort:
 * deal the records into buckets, sort each bucket, and join the buckets.
 *
 *     cc sort.c $(pkg-config --cflags --libs librfs) -o sort
 *     RFS_CONF=/etc/rfs/rfs.conf ./sort slices /input /output 500000
 *     ./sort plain /mnt/any/input /mnt/any/output 500000
 *
 * With plain reads and writes, each step moves all the data. With slices, only keys are read, and
 * nothing is written. The idea is from Escriva and Sirer's paper on the Wave Transactional
 * Filesystem.
 */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <rfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { KEY_BYTES = 10, BUCKETS_MAX = 256, BUCKET_BYTES = 64 << 20 };

struct sort {
    const char *input, *output;
    uint64_t record_bytes;
    unsigned buckets;
    char unsorted[BUCKETS_MAX][PATH_MAX], sorted[BUCKETS_MAX][PATH_MAX];
    uint64_t read_bytes, written_bytes;
};

struct record {
    unsigned char key[KEY_BYTES];
    uint64_t offset;
};

static int64_t check(int64_t result, const char *doing, const char *path)
{
    if (result < 0)
        errx(1, "cannot %s %s: %s", doing, path, strerror((int)-result));
    return result;
}

static void *allocate(size_t count, size_t size)
{
    void *memory = calloc(count + 1, size);
    if (!memory)
        errx(1, "out of memory");
    return memory;
}

static int by_key(const void *one, const void *other)
{
    const struct record *a = one, *b = other;
    int order = memcmp(a->key, b->key, KEY_BYTES);
    return order ? order : (a->offset > b->offset) - (a->offset < b->offset);
}

static void plan_buckets(struct sort *sort, uint64_t size)
{
    if (size % sort->record_bytes)
        errx(1, "%s does not hold whole records", sort->input);
    uint64_t wanted = size / BUCKET_BYTES + 2;
    sort->buckets = wanted < BUCKETS_MAX ? wanted : BUCKETS_MAX;
    for (unsigned i = 0; i < sort->buckets; i++) {
        snprintf(sort->unsorted[i], PATH_MAX, "%s.bucket-%u", sort->output, i);
        if (snprintf(sort->sorted[i], PATH_MAX, "%s.sorted-%u", sort->output, i) >= PATH_MAX)
            check(-ENAMETOOLONG, "make", sort->output);
    }
}

/* The buckets are of a size if the keys are spread evenly. */
static unsigned bucket_of(const struct sort *sort, const unsigned char *key)
{
    return (key[0] << 8 | key[1]) * sort->buckets >> 16;
}

/* ---- By moving slices ---- */

static struct rfs_file *open_file(struct rfs *fs, const char *path, int flags, uint64_t *size)
{
    struct rfs_file *file;
    struct rfs_stat status;
    check(rfs_open(fs, path, flags, 0666, &file), "open", path);
    check(rfs_fstat(file, &status), "look at", path);
    *size = status.size;
    return file;
}

static struct record *read_keys(struct sort *sort, struct rfs_file *file, size_t count)
{
    struct record *records = allocate(count, sizeof *records);
    for (size_t i = 0; i < count; i++) {
        records[i].offset = i * sort->record_bytes;
        sort->read_bytes +=
            check(rfs_pread(file, records[i].key, KEY_BYTES, records[i].offset), "read", "a key");
    }
    return records;
}

/* Makes a file of those records of `from` that belong in the bucket, in the order given. One
 * rfs_splice() does what an rfs_yank() and an rfs_append() for each would. */
static void splice_bucket(struct sort *sort, struct rfs *fs, const char *path, unsigned bucket,
                          struct rfs_file *from, const struct record *records, size_t count)
{
    struct rfs_range *ranges = allocate(count, sizeof *ranges);
    size_t taken = 0;
    for (size_t i = 0; i < count; i++)
        if (bucket_of(sort, records[i].key) == bucket)
            ranges[taken++] = (struct rfs_range){from, records[i].offset, sort->record_bytes};
    uint64_t size;
    struct rfs_file *to = open_file(fs, path, O_WRONLY | O_CREAT | O_TRUNC, &size);
    check(rfs_splice(to, 0, ranges, taken), "paste into", path);
    check(rfs_close(to), "close", path);
    free(ranges);
}

static void sort_by_slices(struct sort *sort)
{
    struct rfs *fs;
    char *why;
    if (rfs_connect(NULL, NULL, &fs, &why) < 0)
        errx(1, "%s", why);

    uint64_t size;
    struct rfs_file *file = open_file(fs, sort->input, O_RDONLY, &size);
    plan_buckets(sort, size);
    size_t count = size / sort->record_bytes;
    struct record *records = read_keys(sort, file, count);
    for (unsigned i = 0; i < sort->buckets; i++)
        splice_bucket(sort, fs, sort->unsorted[i], i, file, records, count);
    free(records);
    rfs_close(file);

    const char *parts[BUCKETS_MAX + 1] = {NULL};
    for (unsigned i = 0; i < sort->buckets; i++) {
        file = open_file(fs, sort->unsorted[i], O_RDONLY, &size);
        count = size / sort->record_bytes;
        records = read_keys(sort, file, count);
        qsort(records, count, sizeof *records, by_key);
        splice_bucket(sort, fs, parts[i] = sort->sorted[i], i, file, records, count);
        free(records);
        rfs_close(file);
    }

    check(rfs_concat(fs, parts, sort->output), "make", sort->output);
    file = open_file(fs, sort->output, O_RDONLY, &size);
    check(rfs_fsync(file), "sync", sort->output);
    rfs_close(file);
    for (unsigned i = 0; i < sort->buckets; i++) {
        check(rfs_unlink(fs, sort->unsorted[i]), "remove", sort->unsorted[i]);
        check(rfs_unlink(fs, sort->sorted[i]), "remove", sort->sorted[i]);
    }
    check(rfs_disconnect(fs), "leave", "the cluster");
}

/* ---- By reading and writing ---- */

static int64_t check_call(int64_t returned, const char *doing, const char *path)
{
    return check(returned < 0 ? -errno : returned, doing, path);
}

static int open_plain(const char *path, int flags, uint64_t *size)
{
    struct stat status;
    int fd = (int)check_call(open(path, flags, 0666), "open", path);
    check_call(fstat(fd, &status), "look at", path);
    *size = status.st_size;
    return fd;
}

static void read_all(struct sort *sort, int fd, unsigned char *to, size_t size, const char *path)
{
    for (size_t done = 0, got; done < size; done += got)
        if (!(got = check_call(read(fd, to + done, size - done), "read", path)))
            errx(1, "%s has shrunk", path);
    sort->read_bytes += size;
}

static void write_record(struct sort *sort, int fd, const unsigned char *record, const char *path)
{
    for (size_t done = 0; done < sort->record_bytes;)
        done += check_call(write(fd, record + done, sort->record_bytes - done), "write", path);
    sort->written_bytes += sort->record_bytes;
}

static void deal_plainly(struct sort *sort, unsigned char *record)
{
    uint64_t size, unused;
    int input = open_plain(sort->input, O_RDONLY, &size), buckets[BUCKETS_MAX];
    plan_buckets(sort, size);
    for (unsigned i = 0; i < sort->buckets; i++)
        buckets[i] = open_plain(sort->unsorted[i], O_WRONLY | O_CREAT | O_TRUNC, &unused);
    for (uint64_t at = 0; at < size; at += sort->record_bytes) {
        read_all(sort, input, record, sort->record_bytes, sort->input);
        unsigned i = bucket_of(sort, record);
        write_record(sort, buckets[i], record, sort->unsorted[i]);
    }
    for (unsigned i = 0; i < sort->buckets; i++)
        check_call(close(buckets[i]), "write", sort->unsorted[i]);
    close(input);
}

static void sort_bucket_plainly(struct sort *sort, const char *from, const char *to)
{
    uint64_t size;
    int fd = open_plain(from, O_RDONLY, &size);
    unsigned char *bytes = allocate(size, 1);
    read_all(sort, fd, bytes, size, from);
    close(fd);

    size_t count = size / sort->record_bytes;
    struct record *records = allocate(count, sizeof *records);
    for (size_t i = 0; i < count; i++) {
        records[i].offset = i * sort->record_bytes;
        memcpy(records[i].key, bytes + records[i].offset, KEY_BYTES);
    }
    qsort(records, count, sizeof *records, by_key);

    fd = open_plain(to, O_WRONLY | O_CREAT | O_TRUNC, &size);
    for (size_t i = 0; i < count; i++)
        write_record(sort, fd, bytes + records[i].offset, to);
    check_call(close(fd), "write", to);
    free(records);
    free(bytes);
}

static void sort_plainly(struct sort *sort)
{
    unsigned char *record = allocate(sort->record_bytes, 1);
    deal_plainly(sort, record);
    for (unsigned i = 0; i < sort->buckets; i++)
        sort_bucket_plainly(sort, sort->unsorted[i], sort->sorted[i]);

    uint64_t size;
    int output = open_plain(sort->output, O_WRONLY | O_CREAT | O_EXCL, &size);
    for (unsigned i = 0; i < sort->buckets; i++) {
        int part = open_plain(sort->sorted[i], O_RDONLY, &size);
        for (uint64_t at = 0; at < size; at += sort->record_bytes) {
            read_all(sort, part, record, sort->record_bytes, sort->sorted[i]);
            write_record(sort, output, record, sort->output);
        }
        close(part);
    }
    check_call(fsync(output), "sync", sort->output);
    check_call(close(output), "write", sort->output);
    for (unsigned i = 0; i < sort->buckets; i++) {
        check_call(unlink(sort->unsorted[i]), "remove", sort->unsorted[i]);
        check_call(unlink(sort->sorted[i]), "remove", sort->sorted[i]);
    }
    free(record);
}

int main(int argc, char **argv)
{
    static struct sort sort;
    if (argc != 5 || (strcmp(argv[1], "slices") != 0 && strcmp(argv[1], "plain") != 0))
        errx(2, "usage: sort slices|plain INPUT OUTPUT RECORD-BYTES");
    char *end;
    sort.input = argv[2];
    sort.output = argv[3];
    sort.record_bytes = strtoull(argv[4], &end, 10);
    if (*end || sort.record_bytes < KEY_BYTES || sort.record_bytes > INT_MAX)
        errx(2, "a record has from %d to %d bytes", KEY_BYTES, INT_MAX);

    if (strcmp(argv[1], "slices") == 0)
        sort_by_slices(&sort);
    else
        sort_plainly(&sort);
    printf("read %" PRIu64 " bytes, wrote %" PRIu64 " bytes\n", sort.read_bytes,
           sort.written_bytes);
    return 0;
}
