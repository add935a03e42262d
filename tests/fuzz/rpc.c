/* Feeds a message to the RPC layer, with and without a right checksum, while a call is pending. */
#include "rpc/rpc.h"

#include "base/checksum.h"
#include "format/map.pb-c.h"

#define LINK 1

static const struct rpc_method method_for_servers = {"for_servers", 3, &pb__map__descriptor,
                                                     &pb__map__descriptor, .role = ROLE_SERVER};

static uint64_t zero(struct env *env)
{
    return 0;
}

static void drop_line(struct env *env, enum log_level level, const char *line)
{
    g_assert(!strchr(line, '\n'));
}

static void drop_message(struct env *env, link_id link, GBytes *head, GBytes *data)
{
}

static int handle(void *context, struct rpc_call *call)
{
    g_assert(call->body && call->role >= call->method->role);
    return call->method == &method_for_servers ? rpc_respond(call, call->body, call->data) : 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct env_ops ops = {
        .now_ns = zero, .random = zero, .log = drop_line, .send = drop_message};
    struct env env;
    env_init(&env, &ops);
    struct rpc *rpc = rpc_create(&env, NULL);
    rpc_serve(rpc, &method_get_map, handle, NULL);
    rpc_serve(rpc, &method_for_servers, handle, NULL);
    Pb__Route route = PB__ROUTE__INIT;
    route.takes_receipts = true;
    struct rpc_pending *pending =
        rpc_start(rpc, LINK, &(struct rpc_request){.method = &method_for_servers, .route = &route});

    uint8_t *sealed = g_malloc(8 + size);
    put_big_endian(sealed, checksum(data, size), 8);
    memcpy(sealed + 8, data, size);
    g_autoptr(GBytes) head = g_bytes_new_take(sealed, 8 + size);
    g_autoptr(GBytes) raw = g_bytes_new(data, size);
    env_deliver(&env, LINK, ROLE_SERVER, raw, NULL);
    for (enum role role = ROLE_CLIENT; role <= ROLE_SERVER; role++)
        env_deliver(&env, LINK, role, head, role == ROLE_SERVER ? raw : NULL);
    env_run(&env);

    g_assert(rpc_end(pending, NULL) <= 0);
    g_assert(env_stop(&env));
    rpc_destroy(rpc);
    env_destroy(&env);
    return 0;
}
