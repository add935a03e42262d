/*
 * rfs-test-librfs [SETTING... | MOUNT-POINT]: connects, and makes a call for each line of input.
 * A line is words with tabs between them. The answer is a line with the result, and perhaps more.
 */
#include <errno.h>
#include <glib.h>
#include <grp.h>
#include <inttypes.h>
#include <linux/capability.h>
#include <rfs.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { THREADS = 8, ROUNDS = 40, RECORD_BYTES = 100 };

static struct rfs *fs, *base; /* `base` is NULL unless `fs` is a transaction or a snapshot */
static struct rfs_slice *slice;
static struct rfs_file *file;
static char **words;
static GString *more;

static int64_t number(int place)
{
    return g_ascii_strtoll(words[place], NULL, 10);
}

static gboolean is(const char *verb)
{
    return strcmp(words[0], verb) == 0;
}

static int describe(int result, const struct rfs_stat *found)
{
    if (result == 0)
        g_string_printf(more, "%u %u %u %u %" PRIu64 " %" PRIu64 " %" PRId64, found->mode,
                        found->nlink, found->uid, found->gid, found->size, found->ino,
                        found->mtime.sec * 1000000000 + found->mtime.nsec);
    return result;
}

static void show_sum(const void *data, size_t size)
{
    g_autofree char *sum = g_compute_checksum_for_data(G_CHECKSUM_MD5, data, size);
    g_string_assign(more, sum);
}

static int add_name(void *left, const struct rfs_entry *entry)
{
    g_string_append_printf(more, "%s%s ", entry->name, S_ISDIR(entry->type) ? "/" : "");
    return --*(int64_t *)left == 0 ? 7 : 0;
}

/* Becomes the first number's user and group, with the other numbers as further groups. */
static int become(void)
{
    gid_t groups[200];
    int count = 0;
    for (; words[count + 2]; count++)
        groups[count] = number(count + 2);
    return seteuid(0) || setgroups(count, groups) || setegid(number(1)) || seteuid(number(1));
}

/* Sets the effective ones. */
static int set_capabilities(uint32_t mask)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    if (syscall(SYS_capget, &header, sets) != 0)
        return -errno;
    sets[0].effective = mask;
    sets[1].effective = 0;
    return syscall(SYS_capset, &header, sets) == 0 ? 0 : -errno;
}

/* Queues a call for DIRECTORY/0 and so on. A file holds its own path. Shows which calls failed. */
static int queue_many(const char *verb, const char *directory, int count, unsigned depth)
{
    struct rfs_queue *queue;
    int result = rfs_queue_open(fs, depth, &queue);
    if (result < 0)
        return result;
    g_autofree int *results = g_new(int, count);
    g_autofree struct rfs_stat *found = g_new0(struct rfs_stat, count);
    for (int i = 0; i < count; i++) {
        g_autofree char *path = g_strdup_printf("%s/%d", directory, i);
        if (strcmp(verb, "create") == 0)
            rfs_queue_create(queue, path, 0666, path, strlen(path), &results[i]);
        else if (strcmp(verb, "touch") == 0)
            rfs_queue_create(queue, path, 0666, NULL, 0, &results[i]);
        else if (strcmp(verb, "mkdir") == 0)
            rfs_queue_mkdir(queue, path, 0777, &results[i]);
        else if (strcmp(verb, "unlink") == 0)
            rfs_queue_unlink(queue, path, &results[i]);
        else
            rfs_queue_stat(queue, path, 0, &found[i], &results[i]);
    }
    result = rfs_queue_wait(queue);
    for (int i = 0; i < count; i++)
        if (results[i] || (strcmp(verb, "stat") == 0 && !found[i].ino))
            g_string_append_printf(more, "%d:%d ", i, results[i]);
    g_assert_cmpint(rfs_queue_close(queue), ==, 0);
    return result;
}

static void *work_beside_others(void *letter)
{
    char record[RECORD_BYTES];
    memset(record, GPOINTER_TO_INT(letter), sizeof record);
    for (int round = 0; round < ROUNDS; round++) {
        g_autofree char *path = g_strdup_printf("%s/%c%d", words[1], record[0], round);
        void *data;
        size_t size;
        g_assert_cmpint(rfs_pwrite(file, record, sizeof record, 0), ==, sizeof record);
        g_assert_cmpint(rfs_create(fs, path, 0666, record, sizeof record), ==, 0);
        g_assert_cmpint(rfs_fetch(fs, path, sizeof record, &data, &size), ==, 0);
        g_assert_cmpmem(data, size, record, sizeof record);
        rfs_free(data);
    }
    return NULL;
}

static int run_threads(void)
{
    GThread *threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        threads[i] = g_thread_new(NULL, work_beside_others, GINT_TO_POINTER('a' + i));
    for (int i = 0; i < THREADS; i++)
        g_thread_join(threads[i]);
    return 0;
}

static int call_in_child(void)
{
    int status;
    pid_t child = fork();
    if (child == 0)
        _exit(-rfs_mkdir(fs, "/from-the-child", 0777));
    waitpid(child, &status, 0);
    return -WEXITSTATUS(status);
}

static int64_t call_on_file(void)
{
    struct rfs_stat found;
    if (is("fstat"))
        return describe(rfs_fstat(file, &found), &found);
    if (is("fsync"))
        return rfs_fsync(file);
    if (is("close"))
        return rfs_close(g_steal_pointer(&file));
    if (is("pwrite"))
        return rfs_pwrite(file, words[1], strlen(words[1]), number(2));
    g_assert(is("pread"));
    g_autofree char *buffer = g_malloc(number(1) + 1);
    ssize_t size = rfs_pread(file, buffer, number(1), number(2));
    show_sum(buffer, MAX(size, 0));
    return size;
}

static int add_snapshot(void *unused, const char *name, struct rfs_time taken)
{
    g_string_append_printf(more, "%s ", name);
    return 0;
}

static int enter(int result, struct rfs **view)
{
    if (result == 0) {
        base = fs;
        fs = *view;
    }
    return result;
}

static int64_t call_on_trees(void)
{
    struct rfs *view = fs;
    struct rfs_totals totals = {0};
    if (is("begin"))
        return enter(rfs_begin(fs, &view), &view);
    if (is("enter"))
        return enter(rfs_snapshot_open(fs, words[1], words[2], &view), &view);
    if (is("commit") || is("leave")) {
        fs = g_steal_pointer(&base);
        return is("commit") ? rfs_commit(view) : rfs_disconnect(view);
    }
    if (is("tree"))
        return rfs_tree_create(fs, words[1]);
    if (is("totals"))
        return rfs_totals(fs, words[1], &totals) ?: (int64_t)totals.bytes;
    if (is("expire"))
        return rfs_expire(fs, words[1], number(2));
    if (is("snapshot"))
        return rfs_snapshot_create(fs, words[1], words[2]);
    if (is("forget"))
        return rfs_snapshot_delete(fs, words[1], words[2]);
    if (is("schedule"))
        return rfs_snapshot_schedule(fs, words[1], number(2), number(3));
    if (is("snapshots"))
        return rfs_snapshot_list(fs, words[1], add_snapshot, NULL);
    if (is("backup"))
        return rfs_backup(fs, words[1], words[2]);
    if (is("release"))
        return rfs_backup_release(fs, words[1]);
    if (is("restore"))
        return rfs_restore(fs, words[1], 0);
    if (is("concat"))
        return rfs_concat(fs, (const char *const *)words + 2, words[1]);
    if (is("yank")) {
        rfs_slice_free(slice);
        return rfs_yank(file, number(1), number(2), &slice);
    }
    if (is("paste"))
        return number(1) < 0 ? rfs_append(file, slice) : rfs_paste(file, slice, number(1));
    return is("punch") ? rfs_punch(file, number(1), number(2)) : call_on_file();
}

static int64_t call(void)
{
    struct rfs_stat found;
    if (is("become"))
        return become();
    if (is("capabilities"))
        return set_capabilities(number(1));
    if (is("stat"))
        return describe(rfs_stat(fs, words[1], number(2), &found), &found);
    if (is("mkdir"))
        return rfs_mkdir(fs, words[1], number(2));
    if (is("unlink"))
        return rfs_unlink(fs, words[1]);
    if (is("rmdir"))
        return rfs_rmdir(fs, words[1]);
    if (is("rename"))
        return rfs_rename(fs, words[1], words[2], number(3));
    if (is("list"))
        return rfs_list(fs, words[1], number(2), add_name, &(int64_t){number(3)});
    if (is("create"))
        return rfs_create(fs, words[1], number(2), words[3], strlen(words[3]));
    if (is("open"))
        return rfs_open(fs, words[1], (int)number(2), number(3), &file);
    if (is("queue"))
        return queue_many(words[1], words[2], (int)number(3), number(4));
    if (is("threads"))
        return run_threads();
    if (is("fork"))
        return call_in_child();
    if (is("sum")) {
        uint64_t sum = 0;
        int result = rfs_sum(fs, words[1], &sum);
        g_string_printf(more, "%016" PRIx64, sum);
        return result;
    }
    if (!is("fetch"))
        return call_on_trees();
    void *data;
    size_t size;
    int result = rfs_fetch(fs, words[1], number(2), &data, &size);
    g_assert(result < 0 || ((char *)data)[size] == '\0');
    show_sum(data, size);
    rfs_free(data);
    return result;
}

int main(int argc, char **argv)
{
    char *why = NULL;
    int result = argc == 2 && argv[1][0] == '/'
                     ? rfs_connect_mount(argv[1], &fs)
                     : rfs_connect(NULL, (const char *const *)argv + 1, &fs, &why);
    printf("%d %s\n", result, why ? g_strdelimit(why, "\n", ' ') : "");
    rfs_free(why);

    g_autofree char *line = NULL;
    size_t room;
    more = g_string_new(NULL);
    while (fs && fflush(stdout) == 0 && getline(&line, &room, stdin) > 0) {
        words = g_strsplit(g_strdelimit(line, "\n", '\0'), "\t", -1);
        g_string_truncate(more, 0);
        int64_t answer = call();
        printf("%" PRId64 " %s\n", answer, more->str);
        g_strfreev(words);
    }
    rfs_slice_free(slice);
    /* The leak checker has to be who the process was. */
    return seteuid(0) || setegid(0) || prctl(PR_SET_DUMPABLE, 1) || rfs_disconnect(fs);
}
