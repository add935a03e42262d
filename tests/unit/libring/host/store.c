#include <fcntl.h>
#include <glob.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/overlay.h"
#include "tests/unit/libring/host/rig.h"

#define VALUE_BYTES 40000 /* more than a block of LevelDB's log */

static struct setup *setup;

static int put(struct env *env, const char *key)
{
    g_autofree uint64_t *noise = g_malloc(VALUE_BYTES);
    for (size_t i = 0; i < VALUE_BYTES / sizeof *noise; i++)
        noise[i] = (i + (uint64_t)*key) * 0x9e3779b97f4a7c15;
    struct overlay *changes = overlay_create();
    overlay_put(changes, span_of_text(key), span_of(noise, VALUE_BYTES));
    int error = env->ops->store_write(env, changes);
    overlay_destroy(changes);
    return error;
}

static void put_three(struct host *host, struct env *env)
{
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    cr_assert(!put(env, "a") && !put(env, "b") && !put(env, "c"));
}

static void start(void)
{
    rig_start();
    setup = rig_server(rig_cluster("a", "127.0.0.1", ""));
    rig_run(setup, put_three);
}

TestSuite(store, .init = start, .fini = rig_finish, .timeout = 120);

static bool add_key(void *keys, struct span key, struct span value)
{
    g_string_append_len(keys, (const char *)key.data, (gssize)key.size);
    return true;
}

static int scan_all(struct env *env, GString *keys)
{
    uint8_t end[32];
    memset(end, 0xff, sizeof end);
    return env->ops->store_scan(env, span_of(NULL, 0), span_of(end, sizeof end), add_key, keys);
}

static void assert_keys(struct env *env, const char *expected)
{
    g_autoptr(GString) keys = g_string_new(NULL);
    cr_assert_eq(scan_all(env, keys), 0);
    cr_assert_str_eq(keys->str, expected);
}

static void find_three(struct host *host, struct env *env)
{
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    assert_keys(env, "abc");
}

static void fail_to_open(struct host *host, struct env *env)
{
    cr_assert_eq(env->ops->store_open(env, "store"), -EIO);
}

static const char *store_file(const char *pattern)
{
    g_autofree char *whole = g_build_filename(setup->data, "store", pattern, NULL);
    glob_t found;
    cr_assert_eq(glob(whole, 0, NULL, &found), 0);
    const char *path = g_intern_string(found.gl_pathv[0]);
    globfree(&found);
    return path;
}

static void spoil(const char *path, off_t offset)
{
    int fd = open(path, O_WRONLY);
    cr_assert_eq(pwrite(fd, "spoilt", 6, offset), 6);
    close(fd);
}

static void change_some(struct host *host, struct env *env)
{
    find_three(host, env);
    struct overlay *changes = overlay_create();
    overlay_delete(changes, span_of_text("b"));
    overlay_put(changes, span_of_text("e"), span_of(NULL, 0));
    cr_assert_eq(env->ops->store_write(env, changes), 0);
    overlay_destroy(changes);

    g_autoptr(GBytes) value = NULL;
    cr_assert_eq(env->ops->store_get(env, span_of_text("b"), &value), -ENOENT);
    cr_assert_eq(env->ops->store_get(env, span_of_text("e"), &value), 0);
    cr_assert_eq(g_bytes_get_size(value), 0);
    assert_keys(env, "ace");

    g_autoptr(GString) keys = g_string_new(NULL);
    env->ops->store_scan(env, span_of_text("c"), span_of_text("e"), add_key, keys);
    cr_assert_str_eq(keys->str, "c");
}

Test(store, keeps_puts_and_deletes)
{
    rig_run(setup, change_some);
}

Test(store, a_write_torn_by_a_power_cut_is_dropped)
{
    g_autofree char *log = NULL;
    gsize size;
    cr_assert(g_file_get_contents(store_file("*.log"), &log, &size, NULL));
    memset(log, 'x', size);
    int fd = open(store_file("*.log"), O_WRONLY | O_APPEND);
    cr_assert_eq(write(fd, log, size), (ssize_t)size);
    close(fd);
    rig_run(setup, find_three);
}

Test(store, rot_in_the_middle_of_its_log_is_noticed_for_good)
{
    spoil(store_file("*.log"), VALUE_BYTES + 5000);
    rig_run(setup, fail_to_open);
    rig_run(setup, fail_to_open);
}

static void cut_back(struct host *host, struct env *env)
{
    cr_assert_eq(env->ops->store_reset(env, "store", STORE_CUT_BACK), 0);
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    assert_keys(env, "a");
}

Test(store, a_rotten_log_is_left_as_it_is_until_it_is_cut_back)
{
    const char *path = store_file("*.log");
    spoil(path, VALUE_BYTES + 5000);
    rig_run(setup, fail_to_open);
    struct stat status;
    cr_assert(stat(path, &status) == 0 && status.st_size > 3 * VALUE_BYTES);
    rig_run(setup, cut_back);
}

Test(store, rot_in_its_first_write_is_noticed)
{
    spoil(store_file("*.log"), 0);
    rig_run(setup, fail_to_open);
}

Test(store, a_log_that_was_cut_short_is_noticed)
{
    cr_assert_eq(truncate(store_file("*.log"), 2 * VALUE_BYTES + 5000), 0);
    rig_run(setup, fail_to_open);
}

Test(store, one_that_lost_its_index_is_not_made_anew)
{
    unlink(store_file("CURRENT"));
    rig_run(setup, fail_to_open);
    cr_assert_eq(access(store_file("*.log"), F_OK), 0);
}

static void meet_the_rot(struct host *host, struct env *env)
{
    g_autoptr(GString) keys = g_string_new(NULL);
    GBytes *value;
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    cr_assert_eq(env->ops->store_get(env, span_of_text("b"), &value), -EIO);
    cr_assert_eq(scan_all(env, keys), -EIO);
    cr_assert_str_eq(keys->str, "a", "a scan must not step over the damage");
}

Test(store, rot_in_a_table_gives_eio)
{
    rig_run(setup, find_three); /* which turns the log into a table */
    spoil(store_file("*.ldb"), VALUE_BYTES + 5000);
    rig_run(setup, meet_the_rot);
}

static void add_lost_keys(void *lost, struct span from, struct span to)
{
    for (const char *key = "abc"; *key; key++)
        if (span_compare(span_of(key, 1), from) >= 0 && span_compare(span_of(key, 1), to) < 0)
            g_string_append_c(lost, *key);
}

/* Whatever was spoilt, a check must name each key that is gone afterwards. */
static void cut_out_the_rot(struct host *host, struct env *env)
{
    g_autoptr(GString) lost = g_string_new(NULL), keys = g_string_new(NULL);
    cr_assert_eq(env->ops->store_open(env, "store"), 0);
    for (uint64_t step = 0; env->ops->store_check(env, step, add_lost_keys, lost) >= 0; step++)
        cr_assert_eq(env->ops->store_excise(env), 0);
    cr_assert_eq(scan_all(env, keys), 0);
    for (char key[] = "a"; *key <= 'c'; (*key)++) {
        cr_assert(strstr(keys->str, key) || strstr(lost->str, key), "%s is gone", key);
        cr_assert_eq(put(env, key), 0);
    }
    cr_assert_eq(env->ops->store_compact(env, true), 0);
    g_string_truncate(lost, 0);
    for (uint64_t step = 0; env->ops->store_check(env, step, add_lost_keys, lost) >= 0;)
        step++;
    cr_assert_str_empty(lost->str);
}

Test(store, rot_anywhere_in_a_table_is_found_and_cut_out)
{
    rig_run(setup, find_three);
    for (off_t from_end = 6; from_end < 3 * VALUE_BYTES; from_end += from_end < 400 ? 23 : 30000) {
        struct stat status;
        cr_assert_eq(stat(store_file("*.ldb"), &status), 0);
        spoil(store_file("*.ldb"), MAX(status.st_size - from_end, 0));
        rig_run(setup, cut_out_the_rot);
        rig_run(setup, find_three);
    }
}

static void run_out_of_room(struct host *host, struct env *env)
{
    find_three(host, env);
    cr_assert_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){VALUE_BYTES / 2, RLIM_INFINITY}), 0);
    int first = put(env, "d"), second = put(env, "d");
    cr_assert_eq(setrlimit(RLIMIT_FSIZE, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}), 0);
    cr_assert(first < 0 && second < 0);
    assert_keys(env, "abc");
    cr_assert_eq(put(env, "e"), 0);
    assert_keys(env, "abce");
}

Test(store, writes_go_on_once_there_is_room_again)
{
    rig_run(setup, run_out_of_room);
}
