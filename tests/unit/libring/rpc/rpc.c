#include <criterion/criterion.h>
#include <errno.h>

#include "format/namespace.h"
#include "rpc/rpc.h"
#include "sim/env/world.h"

static struct world *world;
static struct machine *server, *caller;
static struct rpc *server_rpc, *caller_rpc;
static int handled;

static int slowly_echo_ino(void *context, struct rpc_call *call)
{
    Pb__Inode inode = PB__INODE__INIT;
    Pb__Attr attr = PB__ATTR__INIT;
    inode.ino = ((const Pb__GetAttrRequest *)call->body)->ino;
    attr.inode = &inode;
    handled++;
    fiber_sleep(machine_env(server), MILLISECONDS(100));
    return rpc_respond(call, &attr, NULL);
}

static struct rpc *start_rpc(struct machine *machine, const char *address)
{
    struct rpc *rpc = rpc_create(machine_start(machine), address);
    machine_on_exit(machine, (world_action *)rpc_destroy, rpc);
    return rpc;
}

static void set_up(void)
{
    world = world_create(1);
    server = machine_create(world, "server", "server:1", ROLE_SERVER);
    caller = machine_create(world, "caller", NULL, ROLE_CLIENT);
    server_rpc = start_rpc(server, "server:1");
    caller_rpc = start_rpc(caller, NULL);
    rpc_serve(server_rpc, &method_getattr, slowly_echo_ino, NULL);
    rpc_serve(server_rpc, &method_prepare, slowly_echo_ino, NULL);
}

static void tear_down(void)
{
    world_destroy(world);
}

TestSuite(rpc, .init = set_up, .fini = tear_down);

struct errand {
    struct rpc_request request;
    int result;
    uint64_t ino;
};

static void call_twice_at_once(void *argument)
{
    struct errand *errand = argument;
    g_auto(rpc_reply) reply = {0};
    struct rpc_pending *pending =
        rpc_start(caller_rpc, rpc_dial(caller_rpc, "server:1", LANE_CONTROL), &errand->request);
    rpc_redirect(pending, rpc_dial(caller_rpc, "server:1", LANE_CONTROL));
    rpc_await(pending, NULL, env_after(machine_env(caller), SECONDS(1)));
    errand->result = rpc_end(pending, &reply);
    errand->ino = reply.body ? ((Pb__Attr *)reply.body)->inode->ino : 0;
}

static struct errand call(const struct rpc_method *method, const void *body)
{
    struct errand errand = {.request = {.method = method, .body = body}};
    cr_assert(machine_call(caller, call_twice_at_once, &errand, SECONDS(10)));
    return errand;
}

Test(rpc, a_repeat_of_a_request_being_served_is_ignored)
{
    Pb__GetAttrRequest body = PB__GET_ATTR_REQUEST__INIT;
    body.ino = 77;
    cr_assert_eq(call(&method_getattr, &body).ino, 77);
    cr_assert_eq(handled, 1);
}

Test(rpc, a_client_key_cannot_call_a_server_method)
{
    cr_assert_eq(call(&method_prepare, NULL).result, -EACCES);
    cr_assert_eq(handled, 0);
}

Test(rpc, a_method_that_is_not_served_is_refused)
{
    cr_assert_eq(call(&method_lookup, NULL).result, -EOPNOTSUPP);
}

Test(rpc, a_server_that_is_starting_says_so)
{
    rpc_set_starting(server_rpc, true);
    cr_assert_eq(call(&method_lookup, NULL).result, -ERR_STARTING);
    rpc_set_starting(server_rpc, false);
    cr_assert_eq(call(&method_lookup, NULL).result, -ERR_UNKNOWN_METHOD);
}

static int give_up_after_three_repeats(void *pending)
{
    return rpc_repeats(pending) == 3 ? -EHOSTUNREACH : 0;
}

static void call_nowhere(void *took_ns)
{
    struct env *env = machine_env(caller);
    uint64_t began_ns = env_now(env);
    struct rpc_pending *pending = rpc_start(caller_rpc, 0, &(struct rpc_request){&method_getattr});
    struct rpc_patience patience = {SECONDS(4), SECONDS(8), .check = give_up_after_three_repeats,
                                    pending};
    cr_assert_eq(rpc_await(pending, &patience, began_ns + SECONDS(5)), -ETIMEDOUT);
    cr_assert_eq(rpc_await(pending, &patience, NEVER), -EHOSTUNREACH);
    cr_assert_eq(rpc_end(pending, NULL), -ERR_NO_REPLY);
    *(uint64_t *)took_ns = env_now(env) - began_ns;
}

Test(rpc, the_gaps_between_repeats_grow_to_their_limit_and_a_check_ends_the_call)
{
    uint64_t took_ns = 0;
    cr_assert(machine_call(caller, call_nowhere, &took_ns, SECONDS(60)));
    cr_assert_eq(took_ns / SECONDS(1), 4 + 6 + 8 + 8);
}

static bool flip_a_bit(void *context, struct machine *from, struct machine *to, GBytes *head,
                       GBytes *data)
{
    struct span bytes = span_of_bytes(head);
    uint8_t *copy = g_memdup2(bytes.data, bytes.size);
    copy[bytes.size - 1] ^= 1;
    g_autoptr(GBytes) damaged = g_bytes_new_take(copy, bytes.size);
    env_deliver(machine_env(to), 1, ROLE_CLIENT, damaged, NULL);
    machine_wake(to);
    return false;
}

Test(rpc, a_damaged_head_reaches_no_handler)
{
    Pb__GetAttrRequest body = PB__GET_ATTR_REQUEST__INIT;
    body.ino = 77;
    world_set_filter(world, flip_a_bit, NULL);
    cr_assert_eq(call(&method_getattr, &body).result, -ERR_NO_REPLY);
    cr_assert_eq(handled, 0);
}

static int wait_for_ever(void *result, struct rpc_call *request)
{
    return *(int *)result = waitq_wait(machine_env(server), NULL, NEVER);
}

Test(rpc, a_routed_request_that_nobody_repeats_stops_waiting)
{
    int result = 0;
    Pb__Route route = PB__ROUTE__INIT;
    struct errand errand = {.request = {.method = &method_lookup, .route = &route}};
    rpc_serve(server_rpc, &method_lookup, wait_for_ever, &result);
    cr_assert(machine_call(caller, call_twice_at_once, &errand, SECONDS(10)));
    call(&method_getattr, NULL);
    cr_assert_eq(result, 0);

    world_advance(world, SECONDS(10));
    call(&method_getattr, NULL);
    cr_assert_eq(result, -EINTR);
}
