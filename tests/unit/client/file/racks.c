/* Which copy a reader asks. Three chunkservers hold all the data, and each has a rack of its own.
 */
#include "tests/unit/support/files.h"

#define FILE_BYTES (6 * MIB)

static struct sim *start(uint32_t racks)
{
    struct config settings = config_defaults();
    settings.local_reads = false;
    struct sim *sim =
        sim_start(&(struct sim_config){.seed = 1, .racks = racks, .settings = &settings});
    write_noise(sim_mount(sim), "/file", 1, FILE_BYTES, 0);
    return sim;
}

/* Reads the file on a new mount. Gives a bit for each chunkserver that sent a part of it. */
static unsigned senders(struct sim *sim, const struct sim_node *neighbour, char *rack)
{
    struct sim_node *mount = sim_add(sim, SIM_MOUNT);
    mount->config.client_rack = rack;
    if (neighbour) {
        g_free(mount->node.host);
        mount->node.host = g_strdup(neighbour->node.host);
    }
    sim_restart(mount);

    uint64_t before[3];
    for (size_t i = 0; i < 3; i++)
        before[i] = machine_traffic(sim_chunkserver(sim, i)->machine).sent_bytes;
    struct opened file = rig_open(mount, "/file", O_RDONLY);
    g_autoptr(GBytes) content = noise(1, FILE_BYTES);
    for (uint64_t at = 0; at < FILE_BYTES; at += 128 * KIB) {
        g_autoptr(GBytes) got = NULL;
        cr_assert_eq(rig_read(file, at, 128 * KIB, &got), 0);
        cr_assert(
            span_equal(span_of_bytes(got), span_of(span_of_bytes(content).data + at, 128 * KIB)));
    }
    cr_assert_eq(rig_close(file), 0);

    unsigned bits = 0;
    for (size_t i = 0; i < 3; i++)
        if (machine_traffic(sim_chunkserver(sim, i)->machine).sent_bytes - before[i] >= 128 * KIB)
            bits |= 1U << i;
    return bits;
}

Test(racks, a_reader_keeps_to_the_rack_that_it_is_told)
{
    struct sim *sim = start(3);
    cr_assert_eq(senders(sim, NULL, "rack-1"), 1);
    cr_assert_eq(senders(sim, NULL, "rack-3"), 4);
    sim_destroy(sim);
}

Test(racks, a_reader_is_in_the_rack_of_a_server_on_its_machine_unless_told_otherwise)
{
    struct sim *sim = start(3);
    cr_assert_eq(senders(sim, sim->metaservers->pdata[1], NULL), 2);
    cr_assert_eq(senders(sim, sim->metaservers->pdata[1], "rack-3"), 4);
    sim_destroy(sim);
}

Test(racks, the_own_machine_comes_before_the_rest_of_the_rack)
{
    struct sim *sim = start(2);
    cr_assert_eq(senders(sim, NULL, "rack-1"), 1 | 4);
    cr_assert_eq(senders(sim, sim_chunkserver(sim, 2), NULL), 4);
    sim_destroy(sim);
}

Test(racks, a_reader_with_no_copy_in_its_rack_uses_all)
{
    struct sim *sim = start(3);
    cr_assert_eq(senders(sim, NULL, NULL), 1 | 2 | 4);
    cr_assert_eq(senders(sim, NULL, "rack-9"), 1 | 2 | 4);
    sim_crash(sim_chunkserver(sim, 0));
    cr_assert_eq(senders(sim, NULL, "rack-1"), 2 | 4);
    sim_destroy(sim);
}
