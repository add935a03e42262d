#include <sys/eventfd.h>
#include <unistd.h>

#include "tests/unit/libring/host/rig.h"

TestSuite(files, .init = rig_start, .fini = rig_finish, .timeout = 120);

static struct setup *a_server(void)
{
    return rig_server(rig_cluster("a", "127.0.0.1", ""));
}

static void use_a_file(struct host *host, struct env *env)
{
    enum { PARTS = 3000 };
    const struct env_ops *ops = env->ops;
    struct env_file *file;
    cr_assert_eq(ops->open(env, "sub/f", ENV_CREATE, &file), -ENOENT);
    cr_assert_eq(ops->make_folder(env, "sub"), 0);
    cr_assert_eq(ops->make_folder(env, "sub"), 0);
    cr_assert_eq(ops->open(env, "sub/f", 0, &file), -ENOENT);
    cr_assert_eq(ops->open(env, "sub/f", ENV_CREATE, &file), 0);

    g_autofree struct span *parts = g_new(struct span, PARTS);
    for (size_t i = 0; i < PARTS; i++)
        parts[i] = span_of_text(i % 2 ? "" : "abcdefgh");
    cr_assert_eq(ops->write(env, file, 2, parts, PARTS), 0);
    cr_assert_eq(ops->write_now(env, file, 0, &(struct span){(const uint8_t *)"__", 2}, 1), 0);
    cr_assert_eq(ops->sync(env, file), 0);
    cr_assert_eq(ops->size(env, file), 12002);

    char text[16] = "";
    cr_assert_eq(ops->read(env, file, 11997, text, 10), 5);
    cr_assert_str_eq(text, "defgh");
    cr_assert_eq(ops->punch(env, file, 5, 9000), 0);
    cr_assert_eq(ops->read(env, file, 0, text, 8), 8);
    cr_assert_str_eq(text, "__abc");
    cr_assert_eq(ops->truncate(env, file, 3), 0);
    cr_assert_eq(ops->size(env, file), 3);
    ops->close(env, file);

    cr_assert_eq(env_save(env, "sub/b", span_of_text("saved")), 0);
    cr_assert_eq(ops->rename(env, "sub/f", "sub/a"), 0);
    g_autoptr(GPtrArray) names = NULL;
    cr_assert_eq(ops->list(env, "sub", &names), 0);
    cr_assert_eq(names->len, 2);
    cr_assert_str_eq(names->pdata[0], "a");
    cr_assert_eq(ops->remove(env, "sub/a"), 0);
    cr_assert_eq(ops->remove(env, "sub/a"), -ENOENT);

    struct env_space space;
    cr_assert_eq(ops->space(env, ".", &space), 0);
    cr_assert(space.total_bytes && space.free_bytes <= space.total_bytes);
}

Test(files, behave_as_the_env_promises)
{
    rig_run(a_server(), use_a_file);
    cr_assert_eq(access(rig_path("a/one/data/sub/b"), F_OK), 0);
}

static int gate;

static int64_t hang(void *unused)
{
    eventfd_t value;
    return eventfd_read(gate, &value);
}

static void hang_on_the_slow_disk(void *host)
{
    host_offload(host, "disk slow", hang, NULL);
}

static bool slow_one_ended;

static void use_the_slow_disk(void *env)
{
    cr_assert_eq(((struct env *)env)->ops->sync_folder(env, "slow/none"), -ENOENT);
    slow_one_ended = true;
}

static void work_beside_a_stuck_disk(struct host *host, struct env *env)
{
    enum { STUCK = 50 };
    struct fiber_group group = {0};
    gate = eventfd(0, EFD_SEMAPHORE);
    for (int i = 0; i < STUCK; i++)
        fiber_group_spawn(env, &group, hang_on_the_slow_disk, host);
    fiber_group_spawn(env, &group, use_the_slow_disk, env);
    fiber_yield(env);

    cr_assert_eq(env->ops->make_folder(env, "slower"), 0);
    cr_assert_eq(env_save(env, "slower/file", span_of_text("text")), 0);
    cr_assert_not(slow_one_ended);
    eventfd_write(gate, STUCK);
    fiber_group_join(env, &group);
    cr_assert(slow_one_ended);
}

Test(files, a_stuck_disk_holds_up_no_other)
{
    struct setup *setup = a_server();
    setup->node.disks = (char *[]){"slow", "slower", NULL};
    rig_run(setup, work_beside_a_stuck_disk);
}

static int last_result;

static void sync_for_ever(void *env)
{
    while (!(last_result = ((struct env *)env)->ops->sync_folder(env, ".")))
        ;
}

static void quit_during_a_call(struct host *host, struct env *env)
{
    fiber_spawn(env, sync_for_ever, env);
    fiber_sleep(env, MILLISECONDS(5));
}

Test(files, a_call_under_way_is_cancelled_when_the_host_stops)
{
    rig_run(a_server(), quit_during_a_call);
    cr_assert_eq(last_result, -ECANCELED);
}

Test(files, a_data_folder_takes_one_daemon)
{
    struct setup *first = a_server(), *second = rig_server(rig_cluster("b", "127.0.0.1", ""));
    g_free(second->data);
    second->data = g_strdup(first->data);

    g_autofree char *why = NULL;
    struct host *host = host_create(first, &why);
    cr_assert_null(host_create(second, &why));
    assert_contains(why, "in use by another daemon");
    host_destroy(host);
}

static uint64_t seen_boot;

static void note_boot(struct host *host, struct env *env)
{
    seen_boot = env->ops->boot_id(env);
}

Test(files, the_boot_id_holds_until_it_is_overridden)
{
    struct setup *setup = a_server();
    rig_run(setup, note_boot);
    uint64_t first = seen_boot;
    rig_run(setup, note_boot);
    cr_assert_eq(seen_boot, first);
    setenv("RFS_BOOT_ID", "after the cut", true);
    rig_run(setup, note_boot);
    cr_assert_neq(seen_boot, first);
}
