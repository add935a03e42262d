/* A write that returns has its room, through failovers and whoever else wants it. */
#include <linux/falloc.h>

#include "client/admin/admin.h"
#include "client/file/node.h"
#include "client/room/grants.h"
#include "client/table.h"
#include "client/trees/trees.h"
#include "format/room.h"
#include "sim/env/internal.h"
#include "sim/env/rng.h"
#include "tests/unit/support/files.h"

static int do_limit(struct client *client, void *argument)
{
    const struct claim *limit = argument;
    Pb__Account account = PB__ACCOUNT__INIT;
    account.id = limit->key.id;
    account.bytes_limit = limit->amount;
    Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
    request.account = &account;
    request.set_bytes = true;
    return trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL)
               ?: trees_call(client, &method_usage, CATALOG_PARTITION,
                             &(Pb__UsageRequest)PB__USAGE_REQUEST__INIT, NULL);
}

/* Until the chunkservers' figures have reached the bank, it takes space for scarce. */
#define FIGURES_NS SECONDS(5)

static void limit_all(struct sim_node *mount, uint64_t bytes)
{
    sim_advance(mount->sim, FIGURES_NS);
    cr_assert_eq(sim_call(mount, do_limit, &(struct claim){{.id = ROOT_INO}, bytes}), 0);
}

static int do_make_tree(struct client *client, void *ino)
{
    return client_tree_create(client, *(uint64_t *)ino);
}

static uint64_t make_limited_tree(struct sim_node *mount, const char *path, uint64_t bytes)
{
    cr_assert_eq(sim_mkdir(mount, path), 0);
    uint64_t ino = sim_ino(mount, path);
    cr_assert_eq(sim_call(mount, do_make_tree, &ino), 0);
    cr_assert_eq(sim_call(mount, do_limit, &(struct claim){{.id = ino}, bytes}), 0);
    return ino;
}

/* Appends until a write is refused with this error. Gives how much was accepted, and is stored. */
static uint64_t fill(struct opened file, size_t piece, int refusal)
{
    g_autoptr(GBytes) bytes = noise(1, piece);
    uint64_t accepted = 0;
    int error;
    while (!(error = rig_write(file, CLIENT_APPEND, span_of_bytes(bytes))))
        accepted += piece;
    cr_assert_eq(error, refusal);
    cr_assert_eq(rig_fsync(file), 0);
    return accepted;
}

static struct sim *start_small(uint64_t seed, size_t chunkservers)
{
    struct config settings = config_defaults();
    settings.reserve_bytes = MIB;
    struct sim *sim = sim_create(
        &(struct sim_config){.seed = seed, .chunkservers = chunkservers, .settings = &settings});
    for (size_t i = 0; i < chunkservers; i++)
        machine_disk(sim_chunkserver(sim, i)->machine)->capacity_bytes = (12 + 2 * i) * MIB;
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    return sim;
}

Test(room, far_from_a_limit_no_write_waits_for_a_grant)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *mount = sim_mount(sim);
    limit_all(mount, 100 * GIB);
    write_noise(mount, "/first", 1, 64 * KIB, 0);
    sim_advance(sim, SECONDS(20));
    g_autoptr(GBytes) bytes = noise(2, 64 * KIB);
    for (int i = 0; i < 20; i++) {
        g_autofree char *path = g_strdup_printf("/%d", i);
        struct opened file = rig_open(mount, path, O_WRONLY);
        uint64_t before = sent(mount, &method_room) + sent(mount, &method_commit);
        cr_assert_eq(rig_write(file, 0, span_of_bytes(bytes)), 0);
        cr_assert_eq(sent(mount, &method_room) + sent(mount, &method_commit), before);
        cr_assert_eq(rig_close(file), 0);
    }
    sim_destroy(sim);
}

static int time_first_write(struct client *client, void *time_ns)
{
    struct client_file *file;
    int error = path_open(client, "/first", O_WRONLY | O_CREAT, &file);
    if (error)
        return error;
    uint64_t began_ns = env_now(client->env);
    error = client_write(file, 0, span_of_text("x"));
    *(uint64_t *)time_ns = env_now(client->env) - began_ns;
    return opened_close(file, error);
}

Test(room, the_first_write_of_a_mount_waits_for_nothing)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    sim_advance(sim, FIGURES_NS);
    uint64_t time_ns;
    cr_assert_eq(sim_call(sim_mount(sim), time_first_write, &time_ns), 0);
    cr_assert_eq(time_ns, 0);
    sim_destroy(sim);
}

static int write_the_whole_quota(struct client *client, void *unused)
{
    g_autoptr(GBytes) bytes = noise(1, MIB);
    return path_write(client, "/rest", span_of_bytes(bytes), 0);
}

/* Two mounts under a quota of 1 MiB. The holder has written half of that, and not committed it. */
struct rivals {
    struct sim *sim;
    struct sim_node *holder, *other;
    struct opened kept;
};

static struct rivals freeze_with_half_the_quota(uint64_t seed)
{
    struct rivals rivals = {sim_start(&(struct sim_config){.seed = seed})};
    rivals.holder = sim_mount(rivals.sim);
    rivals.other = sim_mount(rivals.sim);
    limit_all(rivals.other, MIB);
    rivals.kept = rig_open(rivals.holder, "/kept", O_WRONLY);
    g_autoptr(GBytes) bytes = noise(1, 512 * KIB);
    cr_assert_eq(rig_write(rivals.kept, 0, span_of_bytes(bytes)), 0);
    machine_freeze(rivals.holder->machine);
    return rivals;
}

Test(room, a_frozen_mount_keeps_the_room_of_what_it_took)
{
    struct rivals rivals = freeze_with_half_the_quota(2);
    struct sim_job greedy;
    sim_begin(&greedy, rivals.other, write_the_whole_quota, NULL);
    cr_assert_not(sim_await(&greedy, SECONDS(10)));
    machine_thaw(rivals.holder->machine);
    cr_assert(sim_await(&greedy, SECONDS(5)));
    cr_assert_eq(greedy.result, -EDQUOT);
    cr_assert_eq(rig_close(rivals.kept), 0);
    expect_noise(rivals.other, "/kept", 1, 512 * KIB);
    sim_destroy(rivals.sim);
}

Test(room, a_mount_that_was_away_too_long_does_not_pass_the_quota)
{
    struct rivals rivals = freeze_with_half_the_quota(3);
    cr_assert_eq(fill(rig_open(rivals.other, "/rest", O_WRONLY), 64 * KIB, -EDQUOT), MIB);
    machine_thaw(rivals.holder->machine);
    cr_assert_eq(rig_fsync(rivals.kept), -EDQUOT);
    struct opened elsewhere = rig_open(rivals.other, "/kept", O_RDONLY);
    cr_assert_eq(rig_fsync(elsewhere), -EDQUOT);
    cr_assert_eq(rig_stat(elsewhere).st_size, 0);
    sim_destroy(rivals.sim);
}

Test(room, a_new_bank_honours_what_the_old_one_gave_out)
{
    for (uint64_t seed = 1; seed <= 3; seed++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = seed});
        struct sim_node *one = sim_mount(sim), *other = sim_mount(sim);
        limit_all(other, MIB);
        struct opened kept = rig_open(one, "/kept", O_WRONLY);
        struct opened rest = rig_open(other, "/rest", O_WRONLY);
        g_autoptr(GBytes) bytes = noise(1, 512 * KIB);
        cr_assert_eq(rig_write(kept, 0, span_of_bytes(bytes)), 0);
        sim_crash(sim_primary(sim, ROOT_INO));
        cr_assert_eq(fill(rest, 64 * KIB, -EDQUOT), 512 * KIB);
        cr_assert_eq(rig_close(kept), 0);
        sim_destroy(sim);
    }
}

Test(room, a_frozen_mount_keeps_its_room_when_the_bank_moves)
{
    struct rivals rivals = freeze_with_half_the_quota(5);
    sim_crash(sim_primary(rivals.sim, ROOT_INO));
    struct sim_job greedy;
    sim_begin(&greedy, rivals.other, write_the_whole_quota, NULL);
    sim_await(&greedy, SECONDS(15));
    machine_thaw(rivals.holder->machine);
    cr_assert_eq(rig_close(rivals.kept), 0);
    cr_assert(sim_await(&greedy, SECONDS(10)));
    cr_assert_eq(greedy.result, -EDQUOT);
    expect_noise(rivals.other, "/kept", 1, 512 * KIB);
    sim_destroy(rivals.sim);
}

static int write_a_little(struct client *client, void *path)
{
    g_autoptr(GBytes) bytes = noise(1, 16 * KIB);
    return path_write(client, path, span_of_bytes(bytes), 0);
}

static bool writes_within(struct sim_node *mount, const char *path, uint64_t time_ns)
{
    static struct sim_job job;
    sim_begin(&job, mount, write_a_little, (void *)path);
    return sim_await(&job, time_ns) && job.result == 0;
}

Test(room, a_planned_restart_of_the_bank_hardly_pauses_writes_under_a_quota)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    struct sim_node *mount = sim_mount(sim), *bank = sim_primary(sim, ROOT_INO);
    limit_all(mount, 100 * MIB);
    sim_begin_stop(bank);

    for (int i = 0; i < 300; i++) {
        if (i == 100) {
            cr_assert_neq(sim_primary(sim, ROOT_INO), bank);
            sim_restart(bank);
        }
        g_autofree char *path = g_strdup_printf("/%d", i);
        cr_assert(writes_within(mount, path, MILLISECONDS(200)), "write %d", i);
        sim_advance(sim, MILLISECONDS(40));
    }
    cr_assert_eq(sim_primary(sim, ROOT_INO), bank);
    sim_destroy(sim);
}

/* So that one crash leaves some partitions without a primary. */
static struct sim *start_with_single_copies(uint64_t seed)
{
    struct config settings = config_defaults();
    settings.meta_copies = 1;
    return sim_start(&(struct sim_config){
        .seed = seed, .metaservers = 5, .partitions = 16, .settings = &settings});
}

/* Gives the path of a new directory that the bank's server does not lead. */
static char *mkdir_elsewhere(struct sim_node *mount)
{
    for (int i = 0;; i++) {
        g_autofree char *path = g_strdup_printf("/directory-%d", i);
        cr_assert_eq(sim_mkdir(mount, path), 0);
        if (sim_primary(mount->sim, sim_ino(mount, path)) != sim_primary(mount->sim, ROOT_INO))
            return g_steal_pointer(&path);
    }
}

Test(room, a_new_bank_serves_quotas_while_a_partition_is_away)
{
    struct sim *sim = start_with_single_copies(7);
    struct sim_node *mount = sim_mount(sim);
    limit_all(mount, 4 * MIB);
    g_autofree char *directory = mkdir_elsewhere(mount), *path = g_strconcat(directory, "/f", NULL);
    write_noise(mount, path, 1, 2 * MIB, O_SYNC);
    struct sim_node *away = sim_primary(sim, sim_ino(mount, path));
    sim_crash(away);
    sim_restart(sim_primary(sim, ROOT_INO));
    cr_assert(writes_within(mount, "/small", SECONDS(10)));

    struct sim_job greedy;
    write_noise(mount, "/large", 1, MIB, 0);
    sim_begin(&greedy, mount, write_the_whole_quota, NULL);
    cr_assert_not(sim_await(&greedy, SECONDS(10)));
    sim_restart(away);
    cr_assert(sim_await(&greedy, SECONDS(20)));
    cr_assert_eq(greedy.result, -EDQUOT);
    sim_destroy(sim);
}

Test(room, writes_under_no_quota_go_on_while_the_bank_is_away)
{
    for (int has_quota = 0; has_quota <= 1; has_quota++) {
        struct sim *sim = start_with_single_copies(8);
        sim_advance(sim, FIGURES_NS);
        struct sim_node *mount = sim_mount(sim);
        if (has_quota)
            make_limited_tree(mount, "/limited", MIB);
        g_autofree char *directory = mkdir_elsewhere(mount),
                        *path = g_strconcat(directory, "/f", NULL);
        struct opened file = rig_open(mount, path, O_WRONLY);
        sim_crash(sim_primary(sim, ROOT_INO));
        g_autoptr(GBytes) bytes = noise(1, 64 * KIB);
        for (int i = 0; i < 8; i++) {
            cr_assert_eq(rig_write(file, CLIENT_APPEND, span_of_bytes(bytes)), 0);
            sim_advance(sim, SECONDS(5));
        }
        cr_assert_eq(rig_fsync(file), 0);
        cr_assert_eq(rig_stat(file).st_size, 512 * KIB);
        sim_destroy(sim);
    }
}

Test(room, an_outage_of_all_servers_costs_no_mount_its_room)
{
    struct rivals rivals = freeze_with_half_the_quota(9);
    for (size_t i = 0; i < 3; i++)
        machine_freeze(sim_metaserver(rivals.sim, i)->machine);
    sim_advance(rivals.sim, SECONDS(100));
    for (size_t i = 0; i < 3; i++)
        machine_thaw(sim_metaserver(rivals.sim, i)->machine);
    struct sim_job greedy;
    sim_begin(&greedy, rivals.other, write_the_whole_quota, NULL);
    sim_await(&greedy, SECONDS(10));
    machine_thaw(rivals.holder->machine);
    cr_assert_eq(rig_close(rivals.kept), 0);
    cr_assert(sim_await(&greedy, SECONDS(10)));
    cr_assert_eq(greedy.result, -EDQUOT);
    sim_destroy(rivals.sim);
}

enum { KEY_ID = 2 };

static uint64_t link_key(struct env *env, link_id link)
{
    return KEY_ID;
}

static int do_add_key(struct client *client, void *tree)
{
    Pb__NamedKey key = PB__NAMED_KEY__INIT;
    key.id = KEY_ID;
    key.name = "limited";
    key.tree = *(uint64_t *)tree;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_ADD_KEY;
    command.add_key = &key;
    g_autofree char *why = NULL;
    struct router *router = client_router(client);
    struct admin admin = {client->env, router_config(router), client->rpc, router};
    return admin_change_map(&admin, &command, NEVER, &why);
}

static int ask_for_quota(struct client *client, void *tree)
{
    struct claim claim = {{PB__CLAIM__KIND__TREE_BYTES, *(uint64_t *)tree}, KIB};
    return grants_await(client->files->grants, &claim, 1, true, NEVER);
}

Test(room, a_key_for_a_subtree_holds_no_quota_of_other_trees)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 10});
    struct sim_node *admin = sim_add(sim, SIM_ADMIN), *guest = sim_add(sim, SIM_MOUNT);
    sim_restart(admin);
    uint64_t outer = make_limited_tree(admin, "/outer", MIB);
    uint64_t own = make_limited_tree(admin, "/outer/own", MIB);
    uint64_t inner = make_limited_tree(admin, "/outer/own/inner", MIB);
    uint64_t beside = make_limited_tree(admin, "/outer/beside", MIB);
    cr_assert_eq(sim_call(admin, do_add_key, &own), 0);
    struct env *env = machine_env(sim_primary(sim, ROOT_INO)->machine);
    struct env_ops ops = *env->ops;
    ops.link_key = link_key;
    for (size_t i = 0; i < 3; i++)
        machine_env(sim_metaserver(sim, i)->machine)->ops = &ops;
    guest->machine->role = ROLE_NAMED;
    guest->config.key.id = KEY_ID;
    sim_restart(guest);
    cr_assert_eq(sim_call(guest, ask_for_quota, &outer), 0);
    cr_assert_eq(sim_call(guest, ask_for_quota, &own), 0);
    cr_assert_eq(sim_call(guest, ask_for_quota, &inner), 0);
    cr_assert_eq(sim_call(guest, ask_for_quota, &beside), -EDQUOT);
    sim_destroy(sim);
}

Test(room, fallocate_sets_room_aside_for_every_copy)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 11, .chunkservers = 6});
    struct sim_node *mount = sim_mount(sim);
    struct opened usual = rig_open(mount, "/usual", O_WRONLY),
                  many = rig_open(mount, "/many", O_WRONLY);
    rig_set_copies(many, 6, false);
    cr_assert_eq(rig_fallocate(many, 0, 0, 1200 * GIB), -ENOSPC); /* Each disk has 1024. */
    cr_assert_eq(rig_fallocate(many, 0, 0, 600 * GIB), 0);
    sim_advance(sim, SECONDS(10));
    cr_assert_eq(rig_fallocate(usual, 0, 0, 900 * GIB), -ENOSPC);
    cr_assert_eq(rig_truncate(many, 0), 0);
    cr_assert_eq(rig_fallocate(usual, 0, 0, 900 * GIB), 0);
    sim_destroy(sim);
}

Test(room, no_write_that_was_accepted_is_lost_to_a_full_cluster)
{
    for (uint64_t seed = 1; seed <= 4; seed++) {
        struct sim *sim = start_small(seed, 3 + seed % 4);
        struct opened files[4];
        for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
            g_autofree char *path = g_strdup_printf("/%zu", i);
            files[i] = rig_open(sim_mount(sim), path, O_WRONLY);
        }
        g_autoptr(GBytes) bytes = noise(seed, 200 * KIB);
        uint64_t accepted = 0, stored = 0;
        int error = 0;
        for (size_t turn = 0; !error; turn++) {
            error =
                rig_write(files[turn % G_N_ELEMENTS(files)], CLIENT_APPEND, span_of_bytes(bytes));
            accepted += error ? 0 : 200 * KIB;
        }
        cr_assert_eq(error, -ENOSPC);
        for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
            cr_expect_eq(rig_fsync(files[i]), 0, "seed %d", (int)seed);
            stored += rig_stat(files[i]).st_size;
        }
        cr_expect_eq(stored, accepted, "%d of %d KiB", (int)(stored / KIB), (int)(accepted / KIB));
        cr_assert_gt(stored, 6 * MIB);
        sim_destroy(sim);
    }
}

Test(room, repair_leaves_alone_the_space_that_was_promised)
{
    struct sim *sim = start_small(1, 3);
    struct sim_node *mount = sim_mount(sim);
    struct opened old = rig_open(mount, "/old", O_WRONLY), new = rig_open(mount, "/new", O_WRONLY);
    rig_set_copies(old, 1, false);
    g_autoptr(GBytes) large = noise(1, 6 * MIB), piece = noise(2, 256 * KIB);
    cr_assert_eq(rig_write(old, 0, span_of_bytes(large)), 0);
    cr_assert_eq(rig_fsync(old), 0);
    sim_advance(sim, SECONDS(30));
    uint64_t promised = 0;
    while (rig_fallocate(new, 0, promised, 256 * KIB) == 0)
        promised += 256 * KIB;
    cr_assert_gt(promised, 2 * MIB);

    rig_set_copies(old, 3, false);
    sim_advance(sim, SECONDS(30));
    for (uint64_t offset = 0; offset < promised; offset += 256 * KIB)
        cr_assert_eq(rig_write(new, offset, span_of_bytes(piece)), 0);
    cr_assert_eq(rig_fsync(new), 0);

    cr_assert_eq(rig_truncate(new, 0), 0);
    sim_advance(sim, SECONDS(60));
    cr_assert_eq(take_census(sim).fewest_copies, 3);
    sim_destroy(sim);
}

enum { PAGES = 96, PAGE_BYTES = 8192 };

/* A page counts if it is written or reserved. */
static void change_pages(struct opened file, struct rng *rng, bool counts[PAGES])
{
    static const uint8_t zeros[8 * PAGE_BYTES];
    uint64_t first = rng_below(rng, PAGES - 8), end = first + rng_between(rng, 1, 8);
    uint64_t from = first * PAGE_BYTES, size = (end - first) * PAGE_BYTES,
             kind = rng_below(rng, 12);
    if (kind == 0) {
        end = from <= (uint64_t)rig_stat(file).st_size ? PAGES : first;
        cr_assert_eq(rig_truncate(file, from), 0);
    } else if (kind < 4) {
        cr_assert_eq(rig_fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, from, size),
                     0);
    } else if (kind < 8) {
        int mode = (int)RNG_PICK(rng, 0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE);
        cr_assert_eq(rig_fallocate(file, mode, from, size), 0);
    } else {
        cr_assert_eq(rig_write(file, from, span_of(zeros, size)), 0);
    }
    for (uint64_t page = first; page < end; page++)
        counts[page] = kind >= 4;
}

Test(room, blocks_count_what_is_written_or_reserved_once)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    struct opened file = rig_open(sim_mount(sim), "/file", O_RDWR);
    struct rng rng = {4};
    bool counts[PAGES] = {0};
    for (int step = 0; step < 400; step++) {
        change_pages(file, &rng, counts);
        cr_assert_eq(rig_flush(file), 0);
        int64_t expected = 0;
        for (size_t page = 0; page < PAGES; page++)
            expected += counts[page] ? PAGE_BYTES : 0;
        cr_assert_eq(rig_stat(file).st_blocks * 512, expected, "step %d", step);
    }
    sim_destroy(sim);
}
