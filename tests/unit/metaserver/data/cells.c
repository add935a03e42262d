/* Cells, placement and space, in a whole simulated cluster. */
#include <criterion/criterion.h>
#include <errno.h>

#include "format/chunk.h"
#include "metaserver/data/cells/cell.h"
#include "sim/cluster/verbs.h"

static struct cell *first_cell(struct sim *sim)
{
    return cell_of(sim_metaserver(sim, 0)->metaserver->engine);
}

static const Pb__Chunkserver *entry_of(struct sim *sim, uint64_t id)
{
    return map_chunkserver(sim_map(sim), id);
}

static uint64_t id_of(struct sim *sim, size_t index)
{
    return sim_chunkserver(sim, index)->chunkserver->id;
}

static struct sim *start(struct sim *sim)
{
    sim_restart_servers(sim);
    cr_assert(sim_await_whole(sim, SECONDS(60)));
    sim_advance(sim, SECONDS(3));
    return sim;
}

static uint64_t heartbeats_at(struct sim_node *node)
{
    g_autoptr(GArray) counters = rpc_counters(node->metaserver->runtime.rpc);
    for (guint i = 0; i < counters->len; i++)
        if (g_array_index(counters, struct rpc_counter, i).method == &method_cell_heartbeat)
            return g_array_index(counters, struct rpc_counter, i).served;
    return 0;
}

/* The index of the only metaserver that gets heartbeats. */
static int listener(struct sim *sim)
{
    uint64_t before[3];
    for (int i = 0; i < 3; i++)
        before[i] = sim_metaserver(sim, i)->metaserver ? heartbeats_at(sim_metaserver(sim, i)) : 0;
    sim_advance(sim, SECONDS(3));
    int found = -1;
    for (int i = 0; i < 3; i++) {
        struct sim_node *node = sim_metaserver(sim, i);
        if (node->metaserver && heartbeats_at(node) > before[i]) {
            cr_assert_eq(found, -1, "two metaservers get heartbeats");
            found = i;
        }
    }
    return found;
}

Test(cell, it_moves_with_a_failover_and_back_and_stays_up)
{
    struct sim *sim = sim_create(&(struct sim_config){.seed = 1, .chunkservers = 1});
    sim_chunkserver(sim, 0)->node.cell = g_strdup("meta-2");
    cr_assert_eq(listener(start(sim)), 1);
    sim_crash(sim_metaserver(sim, 1));
    for (int tick = 0; tick < 60; tick++) {
        sim_advance(sim, MILLISECONDS(100));
        cr_assert(entry_of(sim, id_of(sim, 0))->up);
    }
    cr_assert_geq(listener(sim), 0);
    cr_assert_eq(listener(start(sim)), 1);
    sim_destroy(sim);
}

Test(cell, a_silent_server_goes_down_then_out_and_returns)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 2});
    uint64_t killed = id_of(sim, 0), frozen = id_of(sim, 1);
    sim_crash(sim_chunkserver(sim, 0));
    machine_freeze(sim_chunkserver(sim, 1)->machine);
    sim_advance(sim, MILLISECONDS(2200));
    cr_assert(!entry_of(sim, killed)->up && entry_of(sim, frozen)->up);
    sim_advance(sim, SECONDS(2));
    cr_assert(!entry_of(sim, frozen)->up && !entry_of(sim, frozen)->out);
    sim_advance(sim, sim->config.replace_after_ns);
    cr_assert(entry_of(sim, frozen)->out);
    machine_thaw(sim_chunkserver(sim, 1)->machine);
    start(sim);
    cr_assert(entry_of(sim, killed)->up && !entry_of(sim, killed)->out);
    sim_destroy(sim);
}

Test(placement, the_first_copy_is_local_and_the_rest_span_racks_within_the_cell)
{
    struct sim *sim = sim_create(&(struct sim_config){.seed = 3, .chunkservers = 15, .racks = 3});
    for (size_t i = 0; i < 15; i++)
        sim_chunkserver(sim, i)->node.cell = g_strdup_printf("meta-%zu", i / 5 + 1);
    start(sim);
    g_autoptr(GHashTable) spread = g_hash_table_new(NULL, NULL);
    for (int round = 0; round < 200; round++) {
        uint64_t chosen[COPIES_MAX], avoided = id_of(sim, 0);
        struct placement placement = {3, "chunk-15", round % 2, &avoided, 1};
        cr_assert_eq(cell_place(first_cell(sim), &placement, chosen), 3);
        cr_assert(chosen[0] == id_of(sim, 14) && chosen[1] != chosen[2]);
        cr_assert_str_neq(entry_of(sim, chosen[0])->rack, entry_of(sim, chosen[1])->rack);
        for (int copy = 1; copy < 3; copy++) {
            const Pb__Chunkserver *entry = entry_of(sim, chosen[copy]);
            cr_assert(entry->id != avoided && entry->id != chosen[0]);
            cr_assert(placement.spread || g_str_equal(entry->cell, "meta-1"));
            g_hash_table_add(spread, (void *)entry);
        }
    }
    cr_assert_eq(g_hash_table_size(spread), 13);
    sim_destroy(sim);
}

Test(placement, full_is_told_from_too_few_and_one_copy_must_be_asked_for)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 4});
    uint64_t chosen[COPIES_MAX];
    sim_crash(sim_chunkserver(sim, 0));
    sim_advance(sim, SECONDS(3));
    cr_assert_eq(cell_place(first_cell(sim), &(struct placement){3}, chosen), 2);
    sim_crash(sim_chunkserver(sim, 1));
    sim_advance(sim, SECONDS(3));
    cr_assert_eq(cell_place(first_cell(sim), &(struct placement){3}, chosen), -EAGAIN);
    cr_assert_eq(cell_place(first_cell(sim), &(struct placement){1}, chosen), 1);

    sim_chunkserver(sim, 0)->node.capacity_bytes = sim_chunkserver(sim, 1)->node.capacity_bytes = 1;
    cr_assert_eq(cell_place(first_cell(start(sim)), &(struct placement){3}, chosen), -ENOSPC);
    sim_destroy(sim);
}

Test(placement, a_crawling_disk_is_named_and_left_out)
{
    static const uint8_t content[200000];
    struct sim *sim = sim_start(&(struct sim_config){.seed = 6});
    struct sim_node *mount = sim_mount(sim);
    struct disk_model *disk = machine_disk(sim_chunkserver(sim, 0)->machine), sound = *disk;
    disk->call_ns = SECONDS(1);
    disk->steady = true;
    for (int i = 0; i < 20 && !*entry_of(sim, id_of(sim, 0))->trouble; i++)
        cr_assert_eq(sim_write(mount, "/file", span_of(content, sizeof content), 0), 0);
    cr_assert_str_eq(entry_of(sim, id_of(sim, 0))->trouble, "its disk is very slow");
    sim_advance(sim, SECONDS(2));
    uint64_t chosen[COPIES_MAX];
    cr_assert_eq(cell_place(first_cell(sim), &(struct placement){3}, chosen), 2);
    cr_assert(chosen[0] != id_of(sim, 0) && chosen[1] != id_of(sim, 0));

    *disk = sound;
    sim_advance(sim, SECONDS(30));
    cr_assert_str_empty(entry_of(sim, id_of(sim, 0))->trouble);
    sim_destroy(sim);
}

Test(space, room_that_the_others_cannot_match_does_not_count)
{
    struct sim *sim = sim_create(&(struct sim_config){.seed = 5, .chunkservers = 4});
    const uint64_t sizes[] = {1000, 100, 60, 40};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        sim_chunkserver(sim, i)->node.capacity_bytes = sizes[i] * MIB;
    Pb__CellSpace space;
    cr_assert(cell_space(first_cell(start(sim)), &space));
    cr_assert_eq(space.free_bytes, 100 * MIB);
    cr_assert_eq(space.total_bytes, 100 * MIB);
    sim_destroy(sim);
}

#define FILE_BYTES (20 * KIB)

struct writing {
    struct env *env;
    bool enough;
    int files;
};

static int write_until_enough(struct client *client, void *argument)
{
    struct writing *writing = argument;
    g_autofree char *content = g_strnfill(FILE_BYTES, 'x');
    int error = 0;
    while (!error && !writing->enough) {
        g_autofree char *path = g_strdup_printf("/%d", writing->files++);
        error = path_write(client, path, span_of_text(content), 0);
        if (!error)
            error = fiber_sleep(writing->env, MILLISECONDS(50));
    }
    return error;
}

/* The map may show it up again while the primary still has its figures from when it had no disk. */
Test(cell, a_chunkserver_whose_disk_works_again_is_not_taken_for_full)
{
    for (uint64_t seed = 1; seed <= 8; seed++) {
        struct sim *sim = sim_start(&(struct sim_config){.seed = seed});
        struct sim_node *mount = sim_mount(sim), *ailing = sim_chunkserver(sim, 0);
        struct writing writing = {machine_env(mount->machine)};
        struct sim_job job;
        sim_begin(&job, mount, write_until_enough, &writing);

        sim_crash(sim_chunkserver(sim, 1));
        machine_set_disk_fault(ailing->machine, DISK_DEAD, ".");
        sim_advance(sim, SECONDS(4) + seed * MILLISECONDS(130));
        machine_set_disk_fault(ailing->machine, DISK_HEALTHY, ".");
        sim_restart(ailing);
        sim_advance(sim, SECONDS(2));

        writing.enough = true;
        cr_assert(sim_await(&job, SIM_PATIENCE_NS));
        cr_assert_eq(job.result, 0, "seed %d: %s", (int)seed, sim_result_name(job.result));
        sim_destroy(sim);
    }
}
