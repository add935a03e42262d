#include <criterion/criterion.h>

#include "metaserver/membership/next_map.h"
#include "ring/ring.h"

enum { PARTITIONS = 1024, COPIES = 3, SEEDS = 5, SERVERS_MAX = 101 };

/* The first `count` of the servers that the seed gives, dealt out over the racks. */
static struct map *map_of(uint32_t seed, size_t count, size_t racks)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autoptr(GPtrArray) texts = g_ptr_array_new_with_free_func(g_free);
    Pb__Metaserver servers[SERVERS_MAX];
    const Pb__Metaserver *founders[SERVERS_MAX];
    for (size_t i = 0; i < count; i++) {
        pb__metaserver__init(&servers[i]);
        servers[i].id = (uint64_t)g_rand_int(random) << 32 | (i + 1);
        g_ptr_array_add(texts, servers[i].name = g_strdup_printf("meta-%zu", i));
        if (racks)
            g_ptr_array_add(texts, servers[i].rack = g_strdup_printf("rack-%zu", i % racks));
        founders[i] = &servers[i];
    }
    autofree_message(Pb__Map) next_map =
        next_map_found(&(struct founding){1, 1, PARTITIONS, COPIES, founders, count});
    return next_map_finish(next_map, NULL);
}

static size_t count_held(const struct map *map, uint64_t id, bool only_as_primary)
{
    size_t count = 0;
    for (uint32_t i = 0; i < PARTITIONS; i++) {
        int index = partition_find_copy(map_partition(map, i), id);
        count += only_as_primary ? index == 0 : index >= 0;
    }
    return count;
}

Test(ring, no_server_has_over_115_percent_of_its_share)
{
    const size_t shapes[][2] = {{1, 0},  {2, 0},   {3, 0}, {4, 0},  {5, 0},  {7, 0},   {10, 0},
                                {30, 0}, {100, 0}, {6, 2}, {15, 3}, {20, 4}, {100, 10}};
    for (size_t shape = 0; shape < G_N_ELEMENTS(shapes); shape++) {
        for (uint32_t seed = 0; seed < SEEDS; seed++) {
            size_t count = shapes[shape][0];
            g_autoptr(cluster_map) map = map_of(seed, count, shapes[shape][1]);
            size_t total = 0;
            for (size_t i = 0; i < count; i++) {
                uint64_t id = map->pb->metaservers[i]->id;
                size_t held = count_held(map, id, false);
                total += held;
                cr_assert_leq(count_held(map, id, true) * count * 100, (size_t)PARTITIONS * 115);
                cr_assert_leq(held * count * 100, PARTITIONS * MIN(COPIES, count) * 115,
                              "%zu servers, seed %u", count, seed);
            }
            cr_assert_eq(total, PARTITIONS * MIN(COPIES, count), "the copies should be distinct");
        }
    }
}

Test(ring, a_new_server_moves_about_its_share)
{
    const size_t sizes[] = {3, 4, 5, 9, 19, 99};
    for (size_t size = 0; size < G_N_ELEMENTS(sizes); size++) {
        size_t count = sizes[size], copies = 0, primaries = 0;
        for (uint32_t seed = 0; seed < SEEDS; seed++) {
            g_autoptr(cluster_map) before = map_of(seed, count, 0);
            g_autoptr(cluster_map) after = map_of(seed, count + 1, 0);
            for (uint32_t i = 0; i < PARTITIONS; i++) {
                const Pb__Partition *old = map_partition(before, i), *new = map_partition(after, i);
                primaries += old->copies[0] != new->copies[0];
                for (size_t copy = 0; copy < COPIES; copy++)
                    copies += partition_find_copy(old, new->copies[copy]) < 0;
            }
        }
        /* With ten partitions to a server, the bound on load displaces as many again. */
        double share = (double)SEEDS * PARTITIONS / (double)(count + 1),
               most = count < 50 ? 1.4 : 2.5;
        cr_expect_leq(primaries / share, most, "%zu servers: %.2f", count, primaries / share);
        cr_expect_leq(copies / share / COPIES, most, "%zu servers: %.2f", count,
                      copies / share / COPIES);
    }
}

Test(ring, copies_span_as_many_racks_as_there_are)
{
    const size_t shapes[][2] = {{3, 2}, {4, 3}, {7, 2}, {10, 3}, {11, 5}};
    for (size_t shape = 0; shape < G_N_ELEMENTS(shapes); shape++) {
        g_autoptr(cluster_map) map = map_of(1, shapes[shape][0], shapes[shape][1]);
        for (uint32_t i = 0; i < PARTITIONS; i++) {
            g_autoptr(GHashTable) racks = g_hash_table_new(g_str_hash, g_str_equal);
            for (size_t copy = 0; copy < COPIES; copy++)
                g_hash_table_add(racks,
                                 map_metaserver(map, map_partition(map, i)->copies[copy])->rack);
            cr_assert_eq(g_hash_table_size(racks), MIN(COPIES, shapes[shape][1]));
        }
    }
}

Test(ring, only_the_cell_of_a_server_that_is_down_moves)
{
    g_autoptr(cluster_map) map = map_of(1, 5, 0);
    const Pb__Metaserver *victim = map->pb->metaservers[2];
    autofree_message(Pb__Map) next_map = next_map_begin(map->pb);
    next_map_mark_down(next_map, victim->id, "");
    g_autoptr(cluster_map) later = next_map_finish(next_map, map);
    struct ring *ring = NULL;
    cr_assert(ring_update(&ring, map->pb));
    cr_assert_not(ring_update(&ring, later->pb));

    size_t moved = 0;
    uint64_t successor = ring_cell(ring, later, 1, victim->name)->id;
    for (uint64_t id = 1; id <= 1000; id++) {
        uint64_t before = ring_cell(ring, map, id, NULL)->id;
        cr_assert_eq(before == ring_cell(ring, later, id, NULL)->id, before != victim->id);
        moved += before == victim->id;
        cr_assert_eq(ring_cell(ring, map, id, victim->name), victim);
        cr_assert_eq(ring_cell(ring, later, id, victim->name)->id, successor);
    }
    cr_assert(moved > 120 && moved < 280 && successor != victim->id);
    ring_destroy(ring);
}
