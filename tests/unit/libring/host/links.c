/* Links between this process and a server in a child, which sends back whatever it gets. */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "format/limits.h"
#include "host/net/intake.h"
#include "tests/unit/libring/host/rig.h"

TestSuite(links, .init = rig_start, .fini = rig_finish, .timeout = 120);

static const char *address;
static pid_t server;
static int go; /* a byte written here starts the server */

static struct {
    struct waitq arrived;
    GBytes *head, *data;
    size_t count;
} inbox;

/* The head "role" is answered with the caller's role. */
static void echo(void *env_, link_id link, enum role role, GBytes *head, GBytes *data)
{
    struct env *env = env_;
    g_autoptr(GBytes) name = g_bytes_new(role_name(role), strlen(role_name(role)));
    env->ops->send(env, link, span_equal(span_of_bytes(head), span_of_text("role")) ? name : head,
                   data);
}

static pid_t fork_server(const struct setup *setup, int *starter)
{
    int ends[2];
    cr_assert_eq(pipe(ends), 0);
    pid_t pid = fork();
    if (pid) {
        *starter = ends[1];
        return pid;
    }
    char byte, *why;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    struct host *host = read(ends[0], &byte, 1) == 1 ? host_create(setup, &why) : NULL;
    if (host) {
        host_env(host)->receiver = echo;
        host_env(host)->receiver_context = host_env(host);
        host_run(host);
    }
    _exit(1);
}

static void release(int starter)
{
    cr_assert_eq(write(starter, "", 1), 1);
}

static void prepare_server(const char *conf)
{
    const struct setup *setup = rig_server(conf);
    address = setup->node.address;
    server = fork_server(setup, &go);
}

static void start_server(const char *conf)
{
    prepare_server(conf);
    release(go);
}

static void keep(void *context, link_id link, enum role role, GBytes *head, GBytes *data)
{
    cr_assert_eq(role, ROLE_SERVER);
    g_clear_pointer(&inbox.head, g_bytes_unref);
    g_clear_pointer(&inbox.data, g_bytes_unref);
    inbox.head = g_bytes_ref(head);
    inbox.data = data ? g_bytes_ref(data) : NULL;
    inbox.count++;
    waitq_wake_all(&inbox.arrived);
}

static link_id await_state(struct env *env, enum link_state state, const char *cause)
{
    link_id link = env->ops->dial(env, address, LANE_CONTROL);
    const char *why;
    env->receiver = keep;
    for (int tries = 0; env->ops->link_state(env, link, &why) != state || !strstr(why, cause);
         tries++) {
        cr_assert_lt(tries, 3000, "the link stays: %s", why);
        fiber_sleep(env, MILLISECONDS(10));
    }
    return link;
}

static void exchange(struct env *env, link_id link, const char *text, GBytes *data)
{
    g_autoptr(GBytes) head = g_bytes_new(text, strlen(text));
    env->ops->send(env, link, head, data);
    cr_assert_eq(waitq_wait(env, &inbox.arrived, env_after(env, SECONDS(60))), 0);
}

static void assert_answer(const char *text)
{
    cr_assert(span_equal(span_of_bytes(inbox.head), span_of_text(text)));
}

static void send_every_size(struct host *host, struct env *env)
{
    await_state(env, LINK_UP, "");
    link_id link = env->ops->dial(env, address, LANE_BULK);
    exchange(env, link, "sent before the link is up", NULL);
    assert_answer("sent before the link is up");
    cr_assert_null(inbox.data);

    for (size_t size = 0; size <= DATA_BYTES_MAX; size = size ? size * 4 : 1) {
        uint8_t *bytes = g_malloc(size);
        for (size_t i = 0; i < size; i++)
            bytes[i] = (uint8_t)(i % 251);
        g_autoptr(GBytes) data = g_bytes_new_take(bytes, size);
        exchange(env, link, "head", data);
        cr_assert(inbox.data && g_bytes_equal(inbox.data, data), "at %zu bytes", size);
    }
}

static void check_every_size(const char *host, const char *lines)
{
    const char *conf = rig_cluster("a", host, lines);
    start_server(conf);
    rig_run(rig_client(conf, ROLE_CLIENT), send_every_size);
}

Test(links, messages_of_every_size_arrive_whole)
{
    check_every_size("127.0.0.1", "");
}

Test(links, messages_of_every_size_arrive_whole_under_curve)
{
    check_every_size("localhost", "encryption = always");
}

Test(links, ipv6_works)
{
    check_every_size("[::1]", "");
}

static enum role expected_role;

static void ask_for_role(struct host *host, struct env *env)
{
    exchange(env, await_state(env, LINK_UP, ""), "role", NULL);
    assert_answer(role_name(expected_role));
}

Test(links, the_key_decides_the_role)
{
    const char *conf = rig_cluster("a", "127.0.0.1", "");
    start_server(conf);
    for (expected_role = ROLE_CLIENT; expected_role <= ROLE_SERVER; expected_role++)
        rig_run(rig_client(conf, expected_role), ask_for_role);
}

static pid_t successor;
static int go_successor;

static void outlive_the_server(struct host *host, struct env *env)
{
    link_id link = await_state(env, LINK_REFUSED, "refused");
    release(go);
    exchange(env, await_state(env, LINK_UP, ""), "first", NULL);

    kill(server, SIGKILL);
    waitpid(server, NULL, 0);
    await_state(env, LINK_REFUSED, "refused");
    g_autoptr(GBytes) stale = g_bytes_new("stale", 5);
    env->ops->send(env, link, stale, NULL);
    fiber_sleep(env, SECONDS(1));

    release(go_successor);
    cr_assert_eq(await_state(env, LINK_UP, ""), link);
    exchange(env, link, "second", NULL);
    assert_answer("second");
    cr_assert_eq(inbox.count, 2, "what was sent to the dead server must not reach the next");
}

Test(links, a_killed_server_is_refused_and_its_successor_reached)
{
    const char *conf = rig_cluster("a", "127.0.0.1", "");
    prepare_server(conf);
    successor = fork_server(rig_server(conf), &go_successor);
    rig_run(rig_client(conf, ROLE_CLIENT), outlive_the_server);
}

static void flood_a_frozen_server(struct host *host, struct env *env)
{
    enum { SENT = 1000 };
    link_id link = await_state(env, LINK_UP, "");
    kill(server, SIGSTOP);
    waitpid(server, NULL, WUNTRACED);
    g_autoptr(GBytes) head = g_bytes_new("flood", 5);
    g_autoptr(GBytes) data = g_bytes_new_take(g_malloc0(MIB), MIB);
    for (int i = 0; i < SENT; i++)
        env->ops->send(env, link, head, data);
    cr_assert_eq(env->ops->link_state(env, link, NULL), LINK_UP);

    kill(server, SIGCONT);
    g_autoptr(GBytes) last = g_bytes_new("last", 4);
    while (!inbox.head || !g_bytes_equal(inbox.head, last)) {
        env->ops->send(env, link, last, NULL);
        fiber_sleep(env, MILLISECONDS(500));
    }
    cr_assert_lt(inbox.count, SENT / 2, "the queue should have been bounded");
}

Test(links, the_queue_for_a_frozen_server_is_bounded)
{
    const char *conf = rig_cluster("a", "127.0.0.1", "");
    start_server(conf);
    rig_run(rig_client(conf, ROLE_CLIENT), flood_a_frozen_server);
}

static const char *expected_cause;

static void be_denied(struct host *host, struct env *env)
{
    await_state(env, LINK_DENIED, expected_cause);
}

Test(links, a_stranger_is_denied_and_told_why)
{
    const char *conf = rig_cluster("a", "127.0.0.1", "");
    start_server(conf);

    expected_cause = "keys of different clusters";
    rig_run(rig_client(rig_cluster("b", "127.0.0.1", ""), ROLE_SERVER), be_denied);

    struct setup *other_id = rig_client(conf, ROLE_CLIENT);
    other_id->config->cluster_id = 0xdef;
    expected_cause = "cluster 0000000000000abc, and the caller to cluster 0000000000000def";
    rig_run(other_id, be_denied);

    struct setup *upstart = rig_client(conf, ROLE_CLIENT);
    upstart->keys.role = ROLE_ADMIN;
    expected_cause = "admin key is not this cluster's";
    rig_run(upstart, be_denied);

    struct setup *encrypting = rig_client(conf, ROLE_CLIENT);
    encrypting->conf->encryption = ENCRYPTION_ALWAYS;
    expected_cause = "encryption setting";
    rig_run(encrypting, be_denied);
}

Test(links, a_stranger_is_denied_under_curve_too)
{
    const char *conf = rig_cluster("a", "127.0.0.1", "encryption = always");
    start_server(conf);

    expected_cause = "another cluster's keys";
    rig_run(rig_client(rig_cluster("b", "127.0.0.1", "encryption = always"), ROLE_CLIENT),
            be_denied);

    struct setup *forger = rig_client(conf, ROLE_CLIENT);
    forger->keys.secrets[ROLE_CLIENT][0] ^= 1;
    expected_cause = "key is not this cluster's";
    rig_run(forger, be_denied);

    struct setup *plain = rig_client(conf, ROLE_CLIENT);
    plain->conf->encryption = ENCRYPTION_NEVER;
    expected_cause = "encryption setting";
    rig_run(plain, be_denied);
}

static void dial_nonsense(struct host *host, struct env *env)
{
    address = "no port";
    await_state(env, LINK_UNKNOWN, "no HOST:PORT");
}

Test(links, a_malformed_address_is_only_a_link_that_is_down)
{
    rig_run(rig_client(rig_cluster("a", "127.0.0.1", ""), ROLE_CLIENT), dial_nonsense);
}

Test(links, a_port_in_use_is_named_and_no_folder_is_made)
{
    struct setup *first = rig_server(rig_cluster("a", "127.0.0.1", ""));
    struct setup *second = rig_server(rig_cluster("b", "127.0.0.1", ""));
    g_free(second->listen);
    second->listen = g_strdup(first->listen);

    g_autofree char *why = NULL;
    struct host *host = host_create(first, &why);
    cr_assert_null(host_create(second, &why));
    assert_contains(why, "the port is already in use");
    cr_assert_neq(access(rig_path("b/one"), F_OK), 0);
    host_destroy(host);
}

/* This program links none of interpose.c, so it sees what a daemon would if ZeroMQ changed. */
Test(links, the_proof_of_the_intake_fails_when_zeromq_goes_unwatched)
{
    const char *fault = intake_prove();
    cr_assert(fault && strstr(fault, "without calling accept4() and recv()"), "%s", fault);
}
