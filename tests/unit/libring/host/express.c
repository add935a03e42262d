/* The two ends of an express connection, with the test as the network between them. */
#include "host/net/express.h"
#include "host/net/cipher.h"
#include "host/parts.h"
#include "tests/unit/libring/host/rig.h"

static void start(void)
{
    rig_start();
    if (!cipher_is_available())
        cr_skip_test("this processor has no instructions for AES-GCM");
}

TestSuite(express, .init = start, .fini = rig_finish, .timeout = 120);

/* What either end sends lands in `wire`, and what it takes in `taken`: a head, and its data. */
static struct end {
    struct channel channel, tap;
    struct backlog *backlog;
    struct express *express;
    GPtrArray *wire, *taken;
    unsigned complaints;
} caller, server;

static void tap(void *context, struct frames *frames)
{
    struct end *end = context;
    size_t first = end == &server; /* its route */
    g_ptr_array_add(end->wire, frame_take(frames, first));
    g_ptr_array_add(end->wire, frames->count > first + 1 ? frame_take(frames, first + 1) : NULL);
}

static void take(void *context, GBytes *head, GBytes *data)
{
    struct end *end = context;
    end->complaints += !head;
    if (head) {
        g_ptr_array_add(end->taken, g_bytes_ref(head));
        g_ptr_array_add(end->taken, data ? g_bytes_ref(data) : NULL);
    }
}

static void open_end(struct end *end, struct host *host, uint8_t secret_byte)
{
    g_autofree char *endpoint =
        g_strdup_printf("inproc://tap-%u", (unsigned)++host->net->last_link);
    *end = (struct end){
        .backlog = g_atomic_rc_box_new0(struct backlog),
        .wire = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
        .taken = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
    };
    cr_assert_eq(channel_open(&end->channel, host->net, ZMQ_PAIR, tap, end), 0);
    cr_assert_eq(channel_open(&end->tap, host->net, ZMQ_PAIR, tap, end), 0);
    cr_assert_eq(zmq_bind(end->tap.socket, endpoint), 0);
    cr_assert_eq(zmq_connect(end->channel.socket, endpoint), 0);
    uint8_t secret[SECRET_BYTES] = {secret_byte};
    end->express = express_create(
        &(struct express_end){&end->channel, end->backlog, end == &server, take, end}, secret);
}

static void close_end(struct end *end)
{
    express_destroy(end->express);
    channel_clear(&end->channel);
    channel_clear(&end->tap);
    g_atomic_rc_box_release(end->backlog);
    g_ptr_array_unref(end->wire);
    g_ptr_array_unref(end->taken);
}

static void await_messages(struct env *env, const GPtrArray *messages, guint count)
{
    while (messages->len < 2 * count)
        fiber_sleep(env, MILLISECONDS(1));
}

static GBytes *filled(size_t size, int byte)
{
    return g_bytes_new_take(memset(g_malloc(size + 1), byte, size), size);
}

static void send_filled(struct end *end, int byte, size_t head_size, size_t data_size)
{
    g_autoptr(GBytes) head = filled(head_size, byte);
    g_autoptr(GBytes) data = filled(data_size, byte);
    cr_assert_eq(express_send(end->express, head, data), 0);
}

static void hand_to(struct end *end, GBytes *head, GBytes *data)
{
    struct frames frames = {.count = data ? 2 : 1};
    for (size_t i = 0; i < frames.count; i++) {
        struct span bytes = span_of_bytes(i ? data : head);
        zmq_msg_init_size(&frames.parts[i], bytes.size);
        if (bytes.size)
            memcpy(zmq_msg_data(&frames.parts[i]), bytes.data, bytes.size);
    }
    express_receive(end->express, &frames, 0);
    for (size_t i = 0; i < frames.count; i++)
        zmq_msg_close(&frames.parts[i]);
}

static void pass_on(const struct end *from, size_t index, struct end *to)
{
    hand_to(to, from->wire->pdata[2 * index], from->wire->pdata[2 * index + 1]);
}

static void run(story *tell)
{
    rig_run(rig_client(rig_cluster("a", "127.0.0.1", ""), ROLE_CLIENT), tell);
}

static void mix_sizes(struct host *host, struct env *env)
{
    static const size_t sizes[] = {4 * MIB, 0, 300 * KIB, 1, MIB + 5, 15, 16, 17, 9000};
    const guint count = G_N_ELEMENTS(sizes);
    open_end(&caller, host, 1);
    open_end(&server, host, 1);
    for (int turn = 0; turn < 2; turn++) {
        struct end *from = turn ? &server : &caller, *to = turn ? &caller : &server;
        for (guint i = 0; i < count; i++)
            send_filled(from, (int)i, i, sizes[i]);
        await_messages(env, from->wire, count);
        for (guint i = 0; i < count; i++)
            pass_on(from, i, to);
        cr_assert_eq(to->taken->len, 0, "a large message is not for the loop's thread");
        await_messages(env, to->taken, count);
        for (size_t i = 0; i < count; i++) {
            g_autoptr(GBytes) head = filled(i, (int)i);
            g_autoptr(GBytes) data = filled(sizes[i], (int)i);
            cr_assert(g_bytes_equal(to->taken->pdata[2 * i], head));
            cr_assert(g_bytes_equal(to->taken->pdata[2 * i + 1], data));
        }
    }
    close_end(&caller);
    close_end(&server);
}

Test(express, messages_of_all_sizes_arrive_whole_and_in_order)
{
    run(mix_sizes);
}

static void repeat_one_text(struct host *host, struct env *env)
{
    open_end(&caller, host, 1);
    open_end(&server, host, 1);
    g_autoptr(GHashTable) seen =
        g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);
    g_hash_table_add(seen, filled(32, 'x'));
    for (int turn = 0; turn < 2; turn++) {
        struct end *end = turn ? &server : &caller;
        send_filled(end, 'x', 32, 32);
        send_filled(end, 'x', 32, 32);
        await_messages(env, end->wire, 2);
        for (guint i = 0; i < end->wire->len; i++)
            cr_assert(g_hash_table_add(seen, g_bytes_new_from_bytes(end->wire->pdata[i], 0, 32)));
    }
    close_end(&caller);
    close_end(&server);
}

Test(express, no_two_frames_are_encrypted_alike)
{
    run(repeat_one_text);
}

/* A new server takes the caller's second message, and must then refuse this one, and all after. */
static void expect_refusal(struct host *host, GBytes *head, GBytes *data)
{
    open_end(&server, host, 1);
    pass_on(&caller, 1, &server);
    hand_to(&server, head, data);
    pass_on(&caller, 3, &server);
    cr_assert_eq(server.taken->len, 2);
    cr_assert_eq(server.complaints, 1);
    close_end(&server);
}

static void meddle(struct host *host, struct env *env)
{
    open_end(&caller, host, 1);
    for (int i = 0; i < 4; i++)
        send_filled(&caller, i, 5, 20);
    await_messages(env, caller.wire, 4);
    GBytes **wire = (GBytes **)caller.wire->pdata, *head = wire[4], *data = wire[5];

    expect_refusal(host, wire[2], wire[3]); /* again */
    expect_refusal(host, wire[0], wire[1]); /* overtaken */
    expect_refusal(host, head, wire[7]);
    expect_refusal(host, head, NULL);
    expect_refusal(host, data, head);
    for (int frame = 0; frame < 2; frame++) {
        struct span whole = span_of_bytes(frame ? data : head);
        for (size_t i = 0; i < whole.size; i++) {
            uint8_t *bytes = g_memdup2(whole.data, whole.size);
            bytes[i] ^= 1U << i % 8;
            g_autoptr(GBytes) flipped = g_bytes_new_take(bytes, whole.size);
            g_autoptr(GBytes) cut = g_bytes_new(whole.data, i);
            expect_refusal(host, frame ? head : flipped, frame ? flipped : data);
            expect_refusal(host, frame ? head : cut, frame ? cut : data);
        }
    }

    open_end(&server, host, 2); /* of another connection */
    pass_on(&caller, 0, &server);
    pass_on(&caller, 0, &caller);
    cr_assert(server.complaints == 1 && caller.complaints == 1);
    close_end(&server);
    close_end(&caller);
}

Test(express, what_is_altered_replayed_reordered_or_reflected_ends_the_connection)
{
    run(meddle);
}

/* Nothing ends before the story waits, so all that it has sent is still with the workers. */
static void flood_and_close(struct host *host, struct env *env)
{
    open_end(&caller, host, 1);
    g_autoptr(GBytes) large = filled(8 * MIB, 0);
    int taken = 0;
    while (taken < 100 && express_send(caller.express, large, NULL) == 0)
        taken++;
    cr_assert_eq(taken, 16);
    close_end(&caller);
}

Test(express, what_waits_for_a_worker_is_bounded_and_may_be_left_behind)
{
    run(flood_and_close);
}
