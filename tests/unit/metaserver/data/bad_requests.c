/* A faulty client's requests earn errors, and leave other files alone. */
#include "client/session/session.h"
#include "tests/unit/support/files.h"

struct barrage {
    struct rng rng;
    uint64_t ino, foreign_slice, own_slice;
    unsigned accepted, refused;
};

static uint64_t awkward(struct rng *rng)
{
    return RNG_PICK(rng, 0, 0, 0, 1, 1, 2, 7, 4096, SLICE_BYTES_MAX - 1, SLICE_BYTES_MAX,
                    FILE_BYTES_MAX - 1, FILE_BYTES_MAX, UINT64_MAX);
}

static int send_request(struct client *client, struct barrage *barrage,
                        const struct rpc_method *method, const void *body, rpc_reply *reply)
{
    struct session_request request = {method, barrage->ino, body};
    int error = session_call(client, &request, reply);
    barrage->accepted += !error;
    barrage->refused += error != 0;
    return error;
}

static void send_commit(struct client *client, struct barrage *barrage, rpc_reply *reply)
{
    struct rng *rng = &barrage->rng;
    uint64_t offsets[] = {awkward(rng), awkward(rng)}, sizes[] = {awkward(rng), awkward(rng)};
    Pb__Time time = PB__TIME__INIT;
    time.nsec = rng_chance(rng, 0.1) ? UINT32_MAX : 0;
    Pb__CommitRequest commit = PB__COMMIT_REQUEST__INIT;
    commit.ino = rng_chance(rng, 0.9) ? barrage->ino : RNG_PICK(rng, 0, ROOT_INO, UINT64_MAX);
    commit.offsets = offsets;
    commit.sizes = sizes;
    commit.n_offsets = rng_below(rng, 3);
    commit.n_sizes = rng_chance(rng, 0.9) ? commit.n_offsets : rng_below(rng, 3);
    commit.append = rng_chance(rng, 0.2);
    commit.done_bytes = rng_chance(rng, 0.3) ? awkward(rng) : 0;
    commit.inline_bytes = field_of_span(span_of("1234567", rng_below(rng, 8)));
    commit.slice = RNG_PICK(rng, 0, barrage->own_slice, barrage->foreign_slice, UINT64_MAX);
    commit.slice_offset = awkward(rng);
    commit.synced = true;
    commit.park = rng_chance(rng, 0.3);
    commit.seal = !commit.slice && rng_chance(rng, 0.3);
    commit.mtime = rng_chance(rng, 0.9) ? &time : NULL;
    commit.ctime = &time;
    int error = send_request(client, barrage, &method_commit, &commit, reply);
    cr_assert(error || !commit.slice || commit.slice == barrage->own_slice);
}

static void send_others(struct client *client, struct barrage *barrage, rpc_reply *reply)
{
    struct rng *rng = &barrage->rng;
    Pb__FallocateRequest fallocate = PB__FALLOCATE_REQUEST__INIT;
    Pb__ExtentsRequest extents = PB__EXTENTS_REQUEST__INIT;
    extents.ino = fallocate.ino = barrage->ino;
    extents.from = fallocate.from = awkward(rng);
    extents.to = fallocate.to = awkward(rng);
    extents.takes_parked = rng_chance(rng, 0.9);
    fallocate.punch = rng_chance(rng, 0.5);
    send_request(client, barrage, &method_extents, &extents, reply);
    send_request(client, barrage, &method_fallocate, &fallocate, reply);

    Pb__AllocateRequest allocate = PB__ALLOCATE_REQUEST__INIT;
    allocate.count = awkward(rng);
    allocate.copies = awkward(rng);
    if (send_request(client, barrage, &method_allocate, &allocate, reply) == 0)
        barrage->own_slice = ((Pb__AllocateReply *)reply->body)->slices[0]->id;

    Pb__SealRequest seal = PB__SEAL_REQUEST__INIT;
    seal.unused = &barrage->foreign_slice;
    seal.n_unused = 1;
    send_request(client, barrage, &method_seal, &seal, reply);
}

static int send_barrage(struct client *client, void *argument)
{
    struct barrage *barrage = argument;
    g_auto(rpc_reply) reply = {0};
    for (int i = 0; i < 3000; i++)
        if (i % 20)
            send_commit(client, barrage, &reply);
        else
            send_others(client, barrage, &reply);
    return 0;
}

static int find_first_slice(struct client *client, void *argument)
{
    struct barrage *barrage = argument;
    Pb__ExtentsRequest extents = PB__EXTENTS_REQUEST__INIT;
    extents.ino = barrage->ino;
    extents.to = 1;
    g_auto(rpc_reply) reply = {0};
    int error = send_request(client, barrage, &method_extents, &extents, &reply);
    if (!error)
        barrage->foreign_slice = ((Pb__ExtentsReply *)reply.body)->slices[0]->id;
    return error;
}

Test(bad_requests, are_refused_and_leave_the_records_sound)
{
    struct sim *sim = sim_start(&(struct sim_config){.seed = 1});
    struct sim_node *mount = sim_mount(sim), *faulty = sim_mount(sim);
    write_noise(mount, "/bystander", 1, 64 * KIB, 0);
    struct barrage barrage = {.rng = {1}, .ino = sim_ino(mount, "/bystander")};
    cr_assert_eq(sim_call(faulty, find_first_slice, &barrage), 0);
    cr_assert_eq(sim_create_file(mount, "/target"), 0);
    barrage.ino = sim_ino(faulty, "/target");

    cr_assert_eq(sim_call(faulty, send_barrage, &barrage), 0);
    cr_assert(barrage.accepted > 200 && barrage.refused > 200);

    cr_assert_eq(sim_unlink(mount, "/target"), 0);
    sim_advance(sim, SECONDS(120));
    cr_assert_eq(count_keys(sim, KEY_SLICE, 0), 1);
    expect_noise(mount, "/bystander", 1, 64 * KIB);
    sim_destroy(sim);
}
