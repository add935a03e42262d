/* What each change of names costs where the partitions have different primaries, as
 * docs/reference/performance.md has it. Each builds on the ones just before it. */
#include "format/replication.h"
#include "metaserver/replication/state.h"
#include "tests/unit/support/story.h"

#define HOP_NS MICROSECONDS(100)
#define SYNC_NS MILLISECONDS(50)

struct cost {
    uint64_t hops, syncs_in_a_row;
    uint64_t requests; /* of the mount */
    uint64_t messages; /* between primaries */
    uint64_t batches;  /* each is an append to two successors, and at most an ack from each */
    uint64_t syncs;
};

static struct cost seen;
static const char *near, *far;

static bool count_message(void *context, struct machine *from, struct machine *to, GBytes *head,
                          GBytes *data)
{
    struct span packed;
    cr_assert(message_unseal(span_of_bytes(head), &packed));
    autofree_message(Pb__Envelope) envelope = message_unpack(&pb__envelope__descriptor, packed);
    bool of_names =
        envelope->method >= method_lookup.number && envelope->method <= method_outcome.number;
    seen.requests += of_names && from == the_mount->machine;
    seen.messages += of_names && from != the_mount->machine && to != the_mount->machine;
    return true;
}

static struct cost count_so_far(void)
{
    struct cost sum = {0};
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct replication *replication = sim_metaserver(sim, i)->metaserver->replication;
        sum.syncs += replication->store->syncs;
        for (uint32_t index = 0; index < sim_map(sim)->pb->n_partitions; index++)
            if (partition_term(replication_partition(replication, index)))
                sum.batches += partition_position(replication_partition(replication, index));
    }
    return sum;
}

static const char *in(const char *directory, const char *name)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    return g_intern_string(path);
}

/* A free name in `parent`, for a directory whose primary will be neither that one's nor `other`'s.
 */
static const char *name_apart(const char *parent, const char *other)
{
    static int number;
    uint64_t parent_hash = 0;
    g_auto(GStrv) names = g_strsplit(parent, "/", -1);
    for (char **name = names; *name; name++)
        parent_hash = **name ? path_hash_extend(parent_hash, span_of_text(*name)) : parent_hash;
    for (;;) {
        g_autofree char *name = g_strdup_printf("%d", number++);
        uint32_t partition = path_hash_partition(path_hash_extend(parent_hash, span_of_text(name)),
                                                 sim_map(sim)->pb->n_partitions);
        struct sim_node *primary = sim_primary(sim, id_make(partition, 1));
        if (primary != sim_primary(sim, sim_ino(the_mount, parent)) &&
            primary != sim_primary(sim, sim_ino(the_mount, other)))
            return in(parent, name);
    }
}

/* Every hop and every sync takes a fixed time, so the time of a call counts them. */
static void begin(void)
{
    story_begin((struct sim_config){.seed = 1});
    *world_weather(sim->world) = (struct weather){HOP_NS, HOP_NS};
    for (guint i = 0; i < sim->metaservers->len; i++) {
        struct disk_model *disk = machine_disk(sim_metaserver(sim, i)->machine);
        *disk = (struct disk_model){0, SYNC_NS, disk->capacity_bytes, true, true};
    }
    sim_advance(sim, SECONDS(5));
    cr_assert_eq(sim_mkdir(the_mount, near = name_apart("/", "/")), 0);
    cr_assert_eq(sim_mkdir(the_mount, far = name_apart("/", near)), 0);
    cr_assert_eq(sim_stat(the_mount, in(far, "c"), NULL), -ENOENT); /* as the kernel would */
    sim_advance(sim, SECONDS(20));
    world_set_filter(sim->world, count_message, NULL);
}

TestSuite(costs, .init = begin, .fini = story_end);

static struct cost before;
static uint64_t began_ns;

static void start_counting(void)
{
    seen = (struct cost){0};
    before = count_so_far();
    began_ns = world_now(sim->world);
}

static void compare(const char *call, struct cost expected)
{
    uint64_t took_ns = world_now(sim->world) - began_ns;
    sim_advance(sim, MILLISECONDS(5)); /* in which the other parts are taken */
    struct cost after = count_so_far();
    seen.hops = took_ns % SYNC_NS / HOP_NS;
    seen.syncs_in_a_row = took_ns / SYNC_NS;
    seen.batches = after.batches - before.batches;
    seen.syncs = after.syncs - before.syncs;
    cr_expect(
        memcmp(&seen, &expected, sizeof seen) == 0,
        "%s: %lu hops, %lu syncs in a row, %lu requests, %lu messages, %lu batches, %lu syncs",
        call, seen.hops, seen.syncs_in_a_row, seen.requests, seen.messages, seen.batches,
        seen.syncs);
}

#define EXPECT_COST(call, ...)                                                                     \
    do {                                                                                           \
        start_counting();                                                                          \
        cr_assert_eq(call, 0);                                                                     \
        compare(#call, __VA_ARGS__);                                                               \
    } while (0)

static const struct cost in_one_partition = {3, 0, 1, 0, 1, 0}, handed_over = {3, 0, 1, 1, 2, 0};
static const struct cost in_two = {6, 0, 1, 3, 3, 0}, in_three = {6, 0, 1, 6, 5, 0};

Test(costs, a_tree_is_made_and_removed_without_a_disk)
{
    const char *top = name_apart(near, near);
    EXPECT_COST(sim_mkdir(the_mount, top), handed_over);
    const char *inner = name_apart(top, top);
    EXPECT_COST(sim_mkdir(the_mount, inner), handed_over);
    EXPECT_COST(sim_stat(the_mount, in(inner, "file"), NULL) + ENOENT, (struct cost){0});
    EXPECT_COST(sim_create_file(the_mount, in(inner, "file")), in_one_partition);
    EXPECT_COST(sim_unlink(the_mount, in(inner, "file")), in_one_partition);
    EXPECT_COST(sim_rmdir(the_mount, inner), in_two);
    EXPECT_COST(sim_rmdir(the_mount, top), in_two);
}

Test(costs, a_fresh_file_moves_without_a_disk)
{
    EXPECT_COST(sim_create_file(the_mount, in(near, "a")), in_one_partition);
    EXPECT_COST(sim_rename(the_mount, in(near, "a"), in(near, "b")), in_one_partition);
    EXPECT_COST(sim_rename(the_mount, in(near, "b"), in(far, "c")), in_two);
    cr_assert_eq(sim_stat(the_mount, in(far, "c"), NULL), 0);
    EXPECT_COST(sim_link(the_mount, in(far, "c"), in(far, "d")), in_two);
    EXPECT_COST(sim_unlink(the_mount, in(far, "c")), in_two);
}

Test(costs, so_does_a_fresh_directory_of_files)
{
    const char *task = name_apart(near, far);
    EXPECT_COST(sim_mkdir(the_mount, task), handed_over);
    EXPECT_COST(sim_create_file(the_mount, in(task, "part")), in_one_partition);
    EXPECT_COST(sim_rename(the_mount, task, in(far, "done")), in_three);
}

Test(costs, a_move_that_waits_for_a_disk_holds_up_nobody_above)
{
    struct sim_node *other = sim_mount(sim);
    struct renaming renaming = {in(near, "tree"), in(far, "below/tree")};
    cr_assert_eq(sim_mkdir(the_mount, renaming.from), 0);
    cr_assert_eq(sim_mkdir(the_mount, in(renaming.from, "inner")), 0);
    cr_assert_eq(sim_mkdir(the_mount, in(far, "below")), 0);
    cr_assert(sim_ino(other, "/"));
    rename_begin(&renaming, the_mount);
    sim_advance(sim, SYNC_NS / 10);
    cr_assert_eq(sim_stat(other, in(far, "absent"), NULL), -ENOENT);
    cr_assert_eq(sim_create_file(other, in(far, "new")), 0);
    cr_assert_not(renaming.job.done);
    cr_assert_eq(rename_end(&renaming), 0);
}
