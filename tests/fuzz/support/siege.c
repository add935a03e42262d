#include "tests/fuzz/support/siege.h"

#include "client/table.h"
#include "format/block.h"
#include "format/chunk.h"
#include "format/content.h"
#include "sim/env/internal.h"

#define REQUESTS_MAX 200
#define PARTITIONS 2
#define LARGE_BYTES 5000

struct round {
    struct siege *siege;
    struct sim_node *target;
};

static int learn_slice(struct client *client, void *argument)
{
    struct siege *siege = argument;
    struct stat large;
    g_assert(path_stat(client, "/in/large", &large) == 0);
    Pb__ExtentsRequest body = PB__EXTENTS_REQUEST__INIT;
    body.ino = large.st_ino;
    body.to = LARGE_BYTES;
    struct routed_request request = {&method_extents, id_partition(body.ino), &body,
                                     .timeout_ns = NEVER};
    g_auto(rpc_reply) reply = {0};
    g_assert(router_call(client_router(client), &request, &reply) == 0);

    uint64_t first = ((Pb__ExtentsReply *)reply.body)->slices[0]->id;
    for (uint64_t step = 0; step < 3; step++) {
        uint64_t slice = first + id_make(0, step);
        struct token token = token_make(&siege->sim->config, slice, TOKEN_WRITE,
                                        env_wall(machine_env(siege->owner->machine)));
        g_autoptr(GBytes) run = run_make(slice, step ? 0 : LARGE_BYTES, span_of_text("more"));
        inventor_know_number(&siege->inventor, slice);
        inventor_know_blob(&siege->inventor, token_span(&token));
        inventor_know_blob(&siege->inventor, span_of_bytes(run));
    }
    return 0;
}

static void learn(struct siege *siege)
{
    static const char *const paths[] = {"/",       "/in",  "/in/small",  "/in/large",
                                        "/in/dir", "/out", "/out/secret"};
    static const char *const words[] = {"",
                                        "in",
                                        "out",
                                        "small",
                                        "large",
                                        "dir",
                                        "new",
                                        ".",
                                        "..",
                                        "secret",
                                        "../out/secret",
                                        "system.posix_acl_access",
                                        "user.a",
                                        "system.posix_acl_default",
                                        "security.capability"};
    static const uint64_t numbers[] = {S_IFREG | 0644, S_IFDIR | 0755, S_IFLNK | 0777, LARGE_BYTES};
    struct inventor *inventor = &siege->inventor;
    for (size_t i = 0; i < G_N_ELEMENTS(paths); i++) {
        inventor_know_number(inventor, sim_ino(siege->owner, paths[i]));
        inventor_know_blob(inventor, span_of_text(paths[i]));
    }
    for (size_t i = 0; i < G_N_ELEMENTS(words); i++)
        inventor_know_blob(inventor, span_of_text(words[i]));
    for (size_t i = 0; i < G_N_ELEMENTS(numbers); i++)
        inventor_know_number(inventor, numbers[i]);
    inventor_know_number(inventor, sim_chunkserver(siege->sim, 0)->chunkserver->id);
    inventor_know_number(inventor, sim_map(siege->sim)->pb->metaservers[0]->id);
    inventor_know_number(inventor, router_client_id(client_router(siege->owner->client)));
    sim_call(siege->owner, learn_slice, siege);
}

void siege_begin(struct siege *siege, struct span input)
{
    static const uint8_t large[LARGE_BYTES];
    struct config settings = config_defaults();
    settings.meta_copies = settings.copies = 1;
    struct sim_config shape = {.seed = 1,
                               .metaservers = 1,
                               .chunkservers = 1,
                               .partitions = PARTITIONS,
                               .settings = &settings};
    *siege = (struct siege){.sim = sim_start(&shape), .sequence = UINT32_MAX};
    struct sim_node *owner = siege->owner = sim_mount(siege->sim);
    g_assert(sim_mkdir(owner, "/in") == 0 && sim_mkdir(owner, "/in/dir") == 0 &&
             sim_mkdir(owner, "/out") == 0 &&
             sim_write(owner, "/in/small", span_of_text("small"), 0) == 0 &&
             sim_write(owner, "/in/large", span_of(large, sizeof large), 0) == 0 &&
             sim_write(owner, "/out/secret", span_of_text(SIEGE_SECRET), 0) == 0);
    inventor_init(&siege->inventor, input);
    learn(siege);
}

struct sim_node *siege_add_caller(struct siege *siege, enum role role, uint64_t key)
{
    struct sim_node *caller = sim_add(siege->sim, SIM_MOUNT);
    caller->machine->role = role;
    caller->config.key.id = key;
    sim_restart(caller);
    return caller;
}

/* Mostly one that passes, so that the handler is reached. */
static Pb__Route *invent_route(struct siege *siege, struct client *client)
{
    struct inventor *inventor = &siege->inventor;
    uint8_t choice = invent_byte(inventor);
    if (choice >= 240)
        return choice & 1 ? invent_message(inventor, &pb__route__descriptor) : NULL;
    Pb__Route *route = arena_alloc(&inventor->memory, sizeof *route);
    pb__route__init(route);
    route->partition = choice % PARTITIONS;
    route->client = router_client_id(client_router(client));
    route->slot = 100;
    route->sequence = ++siege->sequence;
    route->wants_leases = choice & 2;
    return route;
}

static int send_requests(struct client *client, void *argument)
{
    const struct round *round = argument;
    struct inventor *inventor = &round->siege->inventor;
    struct sim_node *target = round->target;
    g_autoptr(GArray) methods = rpc_counters(target->metaserver ? target->metaserver->runtime.rpc
                                                                : target->chunkserver->rpc);
    struct rpc *rpc = client->rpc;
    link_id link = rpc_dial(rpc, target->node.address, LANE_CONTROL);
    inventor_know_number(inventor, router_client_id(client_router(client)));

    for (int i = 0; i < REQUESTS_MAX && inventor->input.size; i++) {
        const struct rpc_method *method =
            g_array_index(methods, struct rpc_counter, invent_byte(inventor) % methods->len).method;
        struct rpc_request request = {.method = method};
        request.route = invent_route(round->siege, client);
        request.body = invent_message(inventor, method->request);
        struct span frame = invent_blob(inventor);
        g_autoptr(GBytes) data = frame.size ? g_bytes_new(frame.data, frame.size) : NULL;
        request.data = data;
        rpc_call(rpc, link, &request, MILLISECONDS(50), NULL);
    }
    return 0;
}

void siege_run(struct siege *siege, struct sim_node *caller, struct sim_node *target)
{
    sim_call(caller, send_requests, &(struct round){siege, target});
    sim_advance(siege->sim, SECONDS(2)); /* for the work that the requests have left behind */
}

void siege_end(struct siege *siege)
{
    sim_destroy(siege->sim);
    inventor_clear(&siege->inventor);
}

/* A cluster takes far longer to start than a request to serve, so short inputs would be a waste. */
int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    static char *arguments[64];
    g_assert(*argc + 3 <= (int)G_N_ELEMENTS(arguments));
    arguments[0] = (*argv)[0];
    arguments[1] = "-len_control=0";
    arguments[2] = "-entropic=0";
    memcpy(arguments + 3, *argv + 1, *argc * sizeof *arguments);
    *argc += 2;
    *argv = arguments;
    return 0;
}
