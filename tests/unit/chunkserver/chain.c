/* Writing down a chain and reading back, as a client sees it. */
#include "format/block.h"
#include "tests/unit/chunkserver/rig.h"

Test(chain, any_range_reads_back_from_each_copy)
{
    struct rig *rig = rig_start(rig_create(1));
    struct rng *rng = world_rng(rig->world);
    size_t steps[] = {7, 4096, 5000, 3 * MIB}, lengths[] = {20000, 100000, 300000, 3 * MIB - 1};
    for (uint64_t slice = 0; slice < G_N_ELEMENTS(steps); slice++) {
        size_t length = lengths[slice];
        cr_assert_eq(rig_write(rig, &(struct rig_write){slice, "012", length, steps[slice]}), 0);
        for (const char *const *copy = (const char *[]){"0", "1", "2", NULL}; *copy; copy++) {
            cr_assert_eq(rig_read(rig, slice, *copy, 0, length), 0);
            for (int i = 0; i < 10; i++) {
                uint64_t offset = rng_below(rng, length);
                size_t size = rng_between(rng, 1, MIN(length - offset, 20000));
                cr_assert_eq(rig_read(rig, slice, *copy, offset, size), 0);
            }
        }
        cr_assert_eq(rig_read(rig, slice, "012", length - 1, 2), -ENODATA);
    }
    cr_assert_eq(rig_read(rig, 99, "012", 0, 1), -ENODATA);
    rig_destroy(rig);
}

Test(chain, a_small_read_fetches_little)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "0", MIB, false);
    uint64_t before = machine_traffic(rig->servers[0].machine).sent_bytes;
    cr_assert_eq(rig_read(rig, 1, "0", 40 * KIB, 4 * KIB), 0);
    cr_assert_lt(machine_traffic(rig->servers[0].machine).sent_bytes - before, 5 * KIB);
    rig_destroy(rig);
}

Test(chain, lost_repeated_and_late_messages_do_no_harm)
{
    int complete = 0;
    for (uint64_t seed = 0; seed < 30; seed++) {
        struct rig *rig = rig_start(rig_create(seed));
        struct weather *weather = world_weather(rig->world), calm = *weather;
        weather->loss = 0.03;
        weather->repeats = weather->late = 0.2;
        weather->late_max_ns = MILLISECONDS(200);
        struct rig_write write = {1, "012", 100000, 5000, .sync = seed % 2};
        complete += rig_write(rig, &write) == 0;
        *weather = calm;
        for (const char *const *copy = (const char *[]){"0", "1", "2", NULL}; *copy; copy++)
            cr_assert(!write.stored || rig_read(rig, 1, *copy, 0, write.stored) == 0);
        rig_destroy(rig);
    }
    cr_assert_geq(complete, 28, "only %d writes got through", complete);
}

static void blame(void (*harm)(struct machine *), uint64_t pause_ns)
{
    for (int victim = 0; victim < RIG_SERVERS; victim++) {
        struct rig *rig = rig_start(rig_create(victim));
        rig_put(rig, 1, "012", 1000, false);
        harm(rig->servers[victim].machine);
        uint64_t began_ns = world_now(rig->world);
        struct rig_write write = {2, "012", 100000, 10000};
        cr_assert_eq(rig_write(rig, &write), -EHOSTUNREACH);
        cr_assert_eq(write.failed, rig->servers[victim].id);
        cr_assert_eq(write.stored, 0);
        cr_assert_lt(world_now(rig->world) - began_ns, pause_ns);
        rig_destroy(rig);
    }
}

Test(chain, a_killed_member_is_named_within_a_second)
{
    blame(machine_kill, SECONDS(1));
}

Test(chain, a_frozen_member_is_named_within_four_seconds)
{
    blame(machine_freeze, SECONDS(4));
}

Test(chain, reads_pass_over_frozen_and_dead_copies)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "012", 10000, false);
    machine_freeze(rig->servers[0].machine);
    machine_kill(rig->servers[1].machine);
    uint64_t began_ns = world_now(rig->world);
    for (int i = 0; i < 50; i++)
        cr_assert_eq(rig_read(rig, 1, "012", 0, 10000), 0);
    cr_assert_lt(world_now(rig->world) - began_ns, SECONDS(1));
    cr_assert_eq(rig_read(rig, 1, "01", 0, 10000), -EHOSTUNREACH);
    cr_assert_eq(rig_read(rig, 2, "012", 0, 1), -EHOSTUNREACH, "a silent copy may have it");
    rig_destroy(rig);
}

Test(chain, a_read_is_pieced_together_from_damaged_copies)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "012", 64 * KIB, true);
    for (int server = 0; server < RIG_SERVERS; server++) {
        rig_rot(rig, server, 1, 8 * KIB * server + 100);
        rig_rot(rig, server, 1, 60 * KIB + 100);
    }
    cr_assert_eq(rig_read(rig, 1, "012", 0, 60 * KIB), 0);
    cr_assert_eq(rig_read(rig, 1, "012", 0, 64 * KIB), -EIO);
    world_advance(rig->world, SECONDS(1));
    cr_assert_eq(rig->reported->len, 3);
    cr_assert(g_array_index(rig->reported, Pb__ChunkState, 0).damaged);
    rig_destroy(rig);
}

Test(chain, places_are_told_only_against_a_token_and_for_bytes_that_exist)
{
    struct rig *rig = rig_start(rig_create(1));
    rig_put(rig, 1, "0", 100, false);
    struct slice_ref good = rig_ref(rig, 1, "0"), other = rig_ref(rig, 2, "0");
    Pb__ChunkLocateRequest body = PB__CHUNK_LOCATE_REQUEST__INIT;
    body.server = rig->servers[0].id;
    body.slice = 1;
    body.token = field_of_span(token_span(&other.token));
    struct rpc_request request = {&method_chunk_locate, &body};
    cr_assert_eq(rig_call(rig, 0, &request, NULL), -EACCES);
    body.token = field_of_span(token_span(&good.token));
    cr_assert_eq(rig_call(rig, 0, &request, NULL), 0);
    body.offset = UINT64_MAX;
    cr_assert_eq(rig_call(rig, 0, &request, NULL), -ENODATA);
    rig_destroy(rig);
}

static int raw_write(struct rig *rig, struct token token, uint64_t server, uint64_t offset,
                     GBytes *run)
{
    Pb__ChunkWriteRequest body = PB__CHUNK_WRITE_REQUEST__INIT;
    body.slice = 1;
    body.token = field_of_span(token_span(&token));
    body.offset = offset;
    body.chain = &server;
    body.n_chain = 1;
    return rig_call(rig, 0, &(struct rpc_request){&method_chunk_write, &body, run}, NULL);
}

Test(chain, bad_writes_are_refused_and_change_nothing)
{
    struct rig *rig = rig_start(rig_create(1));
    int64_t wall_ns = env_wall(rig->env);
    uint64_t id = rig->servers[0].id;
    const struct config *config = &rig->config;
    struct token good = token_make(config, 1, TOKEN_WRITE, wall_ns);
    g_autoptr(GBytes) run = run_make(1, 0, span_of_text("other bytes"));
    g_autoptr(GBytes) beyond = run_make(1, SLICE_BYTES_MAX, span_of_text("x"));

    cr_assert_eq(raw_write(rig, token_make(config, 1, TOKEN_READ, wall_ns), id, 0, run), -EACCES);
    cr_assert_eq(raw_write(rig, token_make(config, 2, TOKEN_WRITE, wall_ns), id, 0, run), -EACCES);
    struct token old = token_make(config, 1, TOKEN_WRITE, wall_ns - 2 * (int64_t)TOKEN_LIFE_NS);
    cr_assert_eq(raw_write(rig, old, id, 0, run), -ERR_TOKEN_EXPIRED);
    cr_assert_eq(raw_write(rig, good, id + 1, 0, run), -EHOSTUNREACH);
    cr_assert_eq(raw_write(rig, good, id, 1, run), -EBADMSG);
    cr_assert_eq(raw_write(rig, good, id, SLICE_BYTES_MAX, beyond), -EFBIG);
    cr_assert_not(rig_state(rig, 0, 1).present);

    rig_put(rig, 1, "0", 100, false);
    cr_assert_eq(raw_write(rig, good, id, 0, run), -EEXIST);
    cr_assert_eq(rig_read(rig, 1, "0", 0, 100), 0, "stored bytes never change");
    rig_destroy(rig);
}
