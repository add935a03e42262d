#include "tests/unit/chunkserver/rig.h"

#include "base/checksum.h"

#define PATIENCE_NS SECONDS(120)

struct rig *rig_create(uint64_t seed)
{
    static char *metaservers[] = {"meta:1", NULL};
    static char *names[] = {"a", "b", "c"}, *addresses[] = {"a:1", "b:1", "c:1"};
    struct rig *rig = g_new0(struct rig, 1);
    rig->world = world_create(seed);
    rig->config = config_defaults();
    rig->config.cluster_id = 42;
    rig->config.metaservers = metaservers;
    rig->config.token_secret[0] = 1;
    rig->reported = g_array_new(FALSE, FALSE, sizeof(Pb__ChunkState));
    rig->inventory = g_array_new(FALSE, FALSE, sizeof(Pb__ChunkState));
    rig->machine = machine_create(rig->world, "meta", metaservers[0], ROLE_SERVER);
    for (int i = 0; i < RIG_SERVERS; i++)
        rig->servers[i] = (struct rig_server){
            .rig = rig,
            .machine = machine_create(rig->world, names[i], addresses[i], ROLE_SERVER),
            .node = {.name = names[i], .address = addresses[i], .host = names[i], .rack = ""},
        };
    return rig;
}

void rig_destroy(struct rig *rig)
{
    world_destroy(rig->world);
    for (int i = 0; i < RIG_SERVERS; i++)
        message_free(rig->servers[i].heartbeat);
    g_array_unref(rig->reported);
    g_array_unref(rig->inventory);
    g_clear_pointer(&rig->map, g_bytes_unref);
    g_free(rig);
}

static void note_start(void *context, int error)
{
    ((struct rig_server *)context)->start_result = error;
}

static bool has_started(void *context)
{
    return ((struct rig_server *)context)->start_result <= 0;
}

static void destroy_server(void *context)
{
    g_clear_pointer(&((struct rig_server *)context)->logic, chunkserver_destroy);
}

int rig_restart(struct rig *rig, int index)
{
    struct rig_server *server = &rig->servers[index];
    if (machine_env(server->machine))
        machine_kill(server->machine);
    server->start_result = 1;
    struct env *env = machine_start(server->machine);
    server->logic = chunkserver_create(env, &rig->config, &server->node, note_start, server);
    machine_on_exit(server->machine, destroy_server, server);
    machine_wake(server->machine);
    cr_assert(world_run_until(rig->world, has_started, server, PATIENCE_NS));
    if (!server->id)
        server->id = server->logic->id;
    return server->start_result;
}

static int by_id(const void *left, const void *right)
{
    uint64_t a = (*(Pb__Chunkserver *const *)left)->id, b = (*(Pb__Chunkserver *const *)right)->id;
    return (a > b) - (a < b);
}

static GBytes *make_map(struct rig *rig)
{
    Pb__Chunkserver entries[RIG_SERVERS], *chunkservers[RIG_SERVERS];
    for (int i = 0; i < RIG_SERVERS; i++) {
        pb__chunkserver__init(chunkservers[i] = &entries[i]);
        entries[i].id = rig->servers[i].id;
        entries[i].address = rig->servers[i].node.address;
        entries[i].up = true;
    }
    qsort(chunkservers, RIG_SERVERS, sizeof(void *), by_id);

    Pb__Metaserver meta = PB__METASERVER__INIT, *metaservers[] = {&meta};
    meta.id = 1;
    meta.address = rig->config.metaservers[0];
    meta.up = true;
    Pb__Partition partition = PB__PARTITION__INIT, *partitions[] = {&partition, &partition};
    partition.copies = &meta.id;
    partition.n_copies = 1;

    Pb__Map map = PB__MAP__INIT;
    map.cluster_id = rig->config.cluster_id;
    map.version = map.founding = map.meta_copies = map.n_metaservers = 1;
    map.metaservers = metaservers;
    map.chunkservers = chunkservers;
    map.n_chunkservers = RIG_SERVERS;
    map.partitions = partitions;
    map.n_partitions = G_N_ELEMENTS(partitions);
    return message_pack(&map);
}

static int serve_map(void *context, struct rpc_call *call)
{
    Pb__GetMapReply reply = PB__GET_MAP_REPLY__INIT;
    reply.version = 1;
    return rpc_respond(call, &reply, ((struct rig *)context)->map);
}

static int serve_heartbeat(void *context, struct rpc_call *call)
{
    struct rig *rig = context;
    const Pb__CellHeartbeat *heartbeat = call->body;
    struct rig_server *server = &rig->servers[heartbeat->name[0] - 'a'];
    message_free(server->heartbeat);
    server->heartbeat = message_copy(heartbeat);
    return 0;
}

static int serve_report(void *context, struct rpc_call *call)
{
    struct rig *rig = context;
    const Pb__ChunkReport *report = call->body;
    for (size_t i = 0; i < report->n_states; i++)
        g_array_append_vals(report->inventory ? rig->inventory : rig->reported, report->states[i],
                            1);
    return 0;
}

static void destroy_client(void *context)
{
    struct rig *rig = context;
    slice_client_destroy(rig->client);
    router_destroy(rig->router);
    rpc_destroy(rig->rpc);
}

struct rig *rig_start(struct rig *rig)
{
    for (int i = 0; i < RIG_SERVERS; i++)
        cr_assert_eq(rig_restart(rig, i), 0);
    rig->map = make_map(rig);
    rig->env = machine_start(rig->machine);
    rig->rpc = rpc_create(rig->env, rig->config.metaservers[0]);
    rig->router = router_create(rig->env, rig->rpc, &rig->config);
    rig->client = slice_client_create(rig->env, rig->rpc, rig->router, NULL);
    machine_on_exit(rig->machine, destroy_client, rig);
    rpc_serve(rig->rpc, &method_get_map, serve_map, rig);
    rpc_serve(rig->rpc, &method_cell_heartbeat, serve_heartbeat, rig);
    rpc_serve(rig->rpc, &method_chunk_report, serve_report, rig);
    g_autoptr(cluster_map) map = map_decode(rig->map);
    router_offer_map(rig->router, map);
    world_advance(rig->world, SECONDS(1));
    return rig;
}

struct slice_ref rig_ref(struct rig *rig, uint64_t slice, const char *servers)
{
    struct slice_ref ref = {slice,
                            token_make(&rig->config, slice, TOKEN_WRITE, env_wall(rig->env))};
    for (; *servers; servers++)
        ref.copies[ref.copy_count++] = rig->servers[*servers - '0'].id;
    return ref;
}

void rig_fill(uint64_t slice, uint64_t offset, uint8_t *to, size_t size)
{
    for (size_t i = 0; i < size;) {
        uint64_t word = rng_next(&(struct rng){slice << 32 ^ (offset + i) / 8});
        do
            to[i] = (uint8_t)(word >> (offset + i) % 8 * 8);
        while (++i < size && (offset + i) % 8);
    }
}

struct job {
    struct rig *rig;
    struct slice_ref ref;
    uint64_t offset;
    size_t size;
    void *argument;
    const struct rpc_request *request;
    int result;
};

static int run(struct job *job, fiber_function *function)
{
    cr_assert(machine_call(job->rig->machine, function, job, PATIENCE_NS));
    return job->result;
}

static void do_write(void *argument)
{
    struct job *job = argument;
    struct rig_write *write = job->argument;
    g_autofree uint8_t *bytes = g_malloc(write->length);
    rig_fill(write->slice, 0, bytes, write->length);
    struct slice_writer *writer = slice_writer_create(job->rig->client, &job->ref);
    size_t step = write->step ? write->step : write->length;
    for (size_t at = 0; at < write->length; at += step)
        slice_writer_append(writer, span_of(bytes + at, MIN(step, write->length - at)),
                            write->sync);
    job->result = slice_writer_wait(writer, write->length);
    for (write->stored = 0;
         write->stored < write->length && slice_writer_wait(writer, write->stored + 1) == 0;)
        write->stored++;
    slice_writer_error(writer, &write->failed);
    slice_writer_destroy(writer);
}

int rig_write(struct rig *rig, struct rig_write *write)
{
    struct job job = {rig, rig_ref(rig, write->slice, write->servers), .argument = write};
    return run(&job, do_write);
}

void rig_put(struct rig *rig, uint64_t slice, const char *servers, size_t length, bool sync)
{
    cr_assert_eq(rig_write(rig, &(struct rig_write){slice, servers, length, .sync = sync}), 0);
}

static void do_read(void *argument)
{
    struct job *job = argument;
    job->result = slice_read(job->rig->client, &job->ref, job->offset, job->argument, job->size);
}

int rig_read(struct rig *rig, uint64_t slice, const char *servers, uint64_t offset, size_t size)
{
    g_autofree uint8_t *got = g_malloc0(size), *wanted = g_malloc(size);
    int error = run(&(struct job){rig, rig_ref(rig, slice, servers), offset, size, got}, do_read);
    rig_fill(slice, offset, wanted, size);
    cr_assert(error || memcmp(got, wanted, size) == 0, "a read gave wrong bytes");
    return error;
}

static void do_sum(void *argument)
{
    struct job *job = argument;
    job->result = slice_sum(job->rig->client, &job->ref, job->offset, job->size, job->argument);
}

int rig_sum(struct rig *rig, uint64_t slice, const char *servers, uint64_t offset, size_t size)
{
    uint64_t crc = 0;
    g_autofree uint8_t *wanted = g_malloc(size);
    int error = run(&(struct job){rig, rig_ref(rig, slice, servers), offset, size, &crc}, do_sum);
    rig_fill(slice, offset, wanted, size);
    cr_assert(error || crc == crc_add(0, span_of(wanted, size)), "a sum was wrong");
    return error;
}

static void do_sync(void *argument)
{
    struct job *job = argument;
    Pb__ChunkWriteRequest body = PB__CHUNK_WRITE_REQUEST__INIT; /* an empty write */
    body.slice = job->ref.id;
    body.token = field_of_span(token_span(&job->ref.token));
    body.offset = body.stored = job->size;
    body.chain = job->ref.copies;
    body.n_chain = job->ref.copy_count;
    body.sync = true;
    job->result =
        slice_call(job->rig->client, body.chain[0],
                   &(struct rpc_request){&method_chunk_write, &body}, SLICE_PATIENCE_NS, NULL);
}

int rig_sync(struct rig *rig, uint64_t slice, const char *servers, uint64_t length)
{
    return run(&(struct job){rig, rig_ref(rig, slice, servers), .size = length}, do_sync);
}

static void do_call(void *argument)
{
    struct job *job = argument;
    job->result =
        slice_call(job->rig->client, job->ref.copies[0], job->request, NEVER, job->argument);
}

int rig_call(struct rig *rig, int server, const struct rpc_request *request, rpc_reply *reply)
{
    struct job job = {rig, .ref.copies = {rig->servers[server].id}, .request = request};
    job.argument = reply;
    return run(&job, do_call);
}

Pb__ChunkState rig_state(struct rig *rig, int server, uint64_t slice)
{
    Pb__ChunkStateRequest body = PB__CHUNK_STATE_REQUEST__INIT;
    body.server = rig->servers[server].id;
    body.slices = &slice;
    body.n_slices = 1;
    g_auto(rpc_reply) reply = {0};
    cr_assert_eq(rig_call(rig, server, &(struct rpc_request){&method_chunk_state, &body}, &reply),
                 0);
    return *((Pb__ChunkStateReply *)reply.body)->states[0];
}

static Pb__ChunkOrder order_at(uint64_t position)
{
    Pb__ChunkOrder order = PB__CHUNK_ORDER__INIT;
    order.epoch = 1;
    order.position = position;
    return order;
}

int rig_delete(struct rig *rig, int server, uint64_t slice, uint64_t position)
{
    Pb__ChunkOrder order = order_at(position);
    Pb__ChunkDeletion deletion = PB__CHUNK_DELETION__INIT, *deletions[] = {&deletion};
    deletion.slice = slice;
    deletion.order = &order;
    Pb__ChunkDeleteRequest body = PB__CHUNK_DELETE_REQUEST__INIT;
    body.server = rig->servers[server].id;
    body.deletions = deletions;
    body.n_deletions = 1;
    return rig_call(rig, server, &(struct rpc_request){&method_chunk_delete, &body}, NULL);
}

int rig_copy(struct rig *rig, int server, uint64_t slice, const char *sources, uint64_t length,
             uint64_t position)
{
    struct slice_ref ref = rig_ref(rig, slice, sources);
    Pb__ChunkOrder order = order_at(position);
    Pb__ChunkCopyRequest body = PB__CHUNK_COPY_REQUEST__INIT;
    body.server = rig->servers[server].id;
    body.slice = slice;
    body.length = length;
    body.sources = ref.copies;
    body.n_sources = ref.copy_count;
    body.order = &order;
    return rig_call(rig, server, &(struct rpc_request){&method_chunk_copy, &body}, NULL);
}

Pb__ChunkScrubReply rig_scrub(struct rig *rig, int server)
{
    Pb__ChunkScrubRequest body = PB__CHUNK_SCRUB_REQUEST__INIT;
    body.server = rig->servers[server].id;
    body.pass = rng_next(world_rng(rig->world)) | 1;
    for (int tries = 0;; tries++) {
        cr_assert_lt(tries, 100);
        g_auto(rpc_reply) reply = {0};
        struct rpc_request request = {&method_chunk_scrub, &body};
        cr_assert_eq(rig_call(rig, server, &request, &reply), 0);
        if (!((Pb__ChunkScrubReply *)reply.body)->running)
            return *(Pb__ChunkScrubReply *)reply.body;
        world_advance(rig->world, MILLISECONDS(100));
    }
}

void rig_rot(struct rig *rig, int server, uint64_t slice, uint64_t offset)
{
    struct machine *machine = rig->servers[server].machine;
    uint8_t pattern[16];
    rig_fill(slice, offset, pattern, sizeof pattern);
    g_autoptr(GPtrArray) files = machine_files(machine);
    for (guint i = 0; i < files->len; i++) {
        g_autoptr(GBytes) content = machine_read_file(machine, files->pdata[i]);
        struct span bytes = span_of_bytes(content);
        const uint8_t *found = bytes.size ? memmem(bytes.data, bytes.size, pattern, 16) : NULL;
        if (found) {
            cr_assert_eq(machine_flip_bit(machine, files->pdata[i], found - bytes.data), 0);
            return;
        }
    }
    cr_assert_fail("the server does not hold those bytes");
}
