#include "host/net/intake.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <zmq.h>

#include "base/units.h"

#define CONNECTIONS_MAX 16384
#define STRANGERS_MAX 4096 /* that have proved no key; the oldest gives way */
#define STRANGER_FRAMES_MAX 8
#define STRANGER_BYTES_MAX (4 * KIB)
#define MESSAGE_FRAMES_MAX 8       /* from a server */
#define HELD_BYTES_MAX (256 * MIB) /* for all clients and admins */

#define PROOF_TIMEOUT_MS 30000

static const char too_much_from_stranger[] = "it sent more than a handshake without proving a key";

/* However small, a frame can keep one of ZeroMQ's read buffers alive. */
#define FRAME_COST_BYTES (8 * KIB)
/* More than encryption adds to a frame, so that nothing stays on the account. */
#define FRAME_SLACK_BYTES 64

/* ZMTP 3 (RFC 23): a greeting, then frames of a byte of flags, a size, and a body. */
enum { GREETING_BYTES = 64, SHORT_HEADER_BYTES = 2, LONG_HEADER_BYTES = 9 };
enum { FLAG_MORE = 1, FLAG_LONG = 2, FLAG_COMMAND = 4 };

enum standing { STRANGER, CLIENT, SERVER, CUT_OFF };

struct account {
    struct connection connection;
    enum standing standing;
    bool is_dialled;
    GList in_strangers;
    size_t frames, bytes; /* that a stranger has sent */
    size_t held_bytes;    /* for a client */

    size_t greeted_bytes;
    uint8_t header[LONG_HEADER_BYTES];
    size_t header_bytes;
    uint64_t body_bytes;                        /* still to come */
    size_t message_frames, most_message_frames; /* since the last end of a message; and ever */
};

#define LOCK_UNTIL_RETURN() G_GNUC_UNUSED g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock)

static GMutex lock;
static struct {
    uint16_t port;
    bool proving, proven;
    GHashTable *by_fd; /* owns the accounts; NULL while there are none */
    GQueue strangers;
    size_t dialled;
    uint64_t last_serial;
    size_t held_bytes;
    const char *complaint;
} intake;

static struct account *account_at(int fd)
{
    return intake.by_fd ? g_hash_table_lookup(intake.by_fd, &fd) : NULL;
}

static struct account *account_of(struct connection connection)
{
    struct account *account = account_at(connection.fd);
    return account && account->connection.serial == connection.serial ? account : NULL;
}

static void set_standing(struct account *account, enum standing standing)
{
    if (account->standing == STRANGER)
        g_queue_unlink(&intake.strangers, &account->in_strangers);
    intake.held_bytes -= account->held_bytes;
    account->held_bytes = 0;
    account->standing = standing;
}

/* ZeroMQ then finds the connection ended, and frees what it had for it. */
static void cut_off(struct account *account, const char *complaint)
{
    set_standing(account, CUT_OFF);
    shutdown(account->connection.fd, SHUT_RDWR);
    if (complaint && !account->is_dialled) /* the dialer has words of its own */
        intake.complaint = complaint;
}

/* ---- For the listener ---- */

void intake_watch_port(uint16_t port)
{
    LOCK_UNTIL_RETURN();
    intake.port = port;
}

struct connection intake_find(int fd)
{
    LOCK_UNTIL_RETURN();
    const struct account *account = account_at(fd);
    return account && !account->is_dialled ? account->connection : (struct connection){.fd = fd};
}

bool intake_trust(struct connection connection, bool is_server)
{
    LOCK_UNTIL_RETURN();
    struct account *account = account_of(connection);
    if (account && account->standing == STRANGER)
        set_standing(account, is_server ? SERVER : CLIENT);
    return account || !intake.proven;
}

void intake_took(struct connection connection, size_t frames, size_t bytes)
{
    LOCK_UNTIL_RETURN();
    struct account *account = account_of(connection);
    if (!account)
        return;
    size_t freed =
        MIN(account->held_bytes, bytes + frames * (FRAME_COST_BYTES + FRAME_SLACK_BYTES));
    account->held_bytes -= freed;
    intake.held_bytes -= freed;
}

void intake_hang_up(struct connection connection)
{
    LOCK_UNTIL_RETURN();
    struct account *account = account_of(connection);
    if (account)
        cut_off(account, NULL);
}

const char *intake_take_complaint(void)
{
    LOCK_UNTIL_RETURN();
    return g_steal_pointer(&intake.complaint);
}

/* ---- For the dialer ---- */

bool intake_follows(int fd)
{
    LOCK_UNTIL_RETURN();
    const struct account *account = account_at(fd);
    return account && account->is_dialled && account->greeted_bytes;
}

/* ---- For ZeroMQ's thread ---- */

bool intake_watches(int listening_fd)
{
    struct sockaddr_in6 own = {0}; /* an IPv4 address has its port in the same place */
    socklen_t size = sizeof own;
    if (getsockname(listening_fd, (struct sockaddr *)&own, &size) != 0)
        return false;
    LOCK_UNTIL_RETURN();
    if (own.sin6_family == AF_INET || own.sin6_family == AF_INET6)
        return ntohs(own.sin6_port) == intake.port;
    return intake.proving;
}

static struct account *add_account(int fd, enum standing standing)
{
    if (!intake.by_fd)
        intake.by_fd = g_hash_table_new_full(g_int_hash, g_int_equal, NULL, g_free);
    struct account *account = g_new(struct account, 1);
    *account = (struct account){{fd, ++intake.last_serial}, standing, .in_strangers.data = account};
    g_hash_table_insert(intake.by_fd, &account->connection.fd, account);
    return account;
}

void intake_dialled(int fd)
{
    LOCK_UNTIL_RETURN();
    if (account_at(fd))
        return;
    add_account(fd, SERVER)->is_dialled = true;
    intake.dialled++;
}

bool intake_accepted(int fd)
{
    LOCK_UNTIL_RETURN();
    bool full = intake.by_fd && g_hash_table_size(intake.by_fd) - intake.dialled >= CONNECTIONS_MAX;
    if (full && !intake.strangers.length) {
        intake.complaint = "the daemon has too many connections";
        return false;
    }
    if (full || intake.strangers.length >= STRANGERS_MAX)
        cut_off(intake.strangers.head->data, "it had proved no key, and there are too many such");

    g_queue_push_tail_link(&intake.strangers, &add_account(fd, STRANGER)->in_strangers);
    return true;
}

/* ZeroMQ also takes older versions, whose frames look different. */
static bool fits_greeting(size_t index, uint8_t byte)
{
    return index == 0 ? byte == 0xff : index == 9 ? byte & 1 : index != 10 || byte >= 3;
}

/* Returns whether the header is whole. */
static bool add_to_header(struct account *account, uint8_t byte)
{
    account->header[account->header_bytes++] = byte;
    size_t size = account->header[0] & FLAG_LONG ? LONG_HEADER_BYTES : SHORT_HEADER_BYTES;
    if (account->header_bytes < size)
        return false;
    account->body_bytes = get_big_endian(account->header + 1, size - 1);
    account->header_bytes = 0;
    account->message_frames += account->message_frames || account->header[0] & FLAG_MORE;
    account->most_message_frames = MAX(account->most_message_frames, account->message_frames);
    if (!(account->header[0] & (FLAG_MORE | FLAG_COMMAND)))
        account->message_frames = 0;
    return true;
}

/* Counts the frames that begin in these bytes. Returns false if they are not ZMTP 3. */
static bool count_frames(struct account *account, struct span bytes, size_t *frames)
{
    for (size_t at = 0; at < bytes.size;) {
        if (account->greeted_bytes < GREETING_BYTES) {
            if (!fits_greeting(account->greeted_bytes++, bytes.data[at++]))
                return false;
        } else if (account->body_bytes) {
            size_t skipped = MIN(account->body_bytes, bytes.size - at);
            account->body_bytes -= skipped;
            at += skipped;
        } else {
            *frames += add_to_header(account, bytes.data[at++]);
        }
    }
    return true;
}

static struct account *greediest(void)
{
    struct account *found = NULL;
    GHashTableIter accounts;
    g_hash_table_iter_init(&accounts, intake.by_fd);
    for (void *each; g_hash_table_iter_next(&accounts, NULL, &each);)
        if (!found || ((struct account *)each)->held_bytes > found->held_bytes)
            found = each;
    return found;
}

static void charge(struct account *account, size_t frames, size_t bytes)
{
    /* A server is trusted, but anybody on the way can add frames to an express connection. */
    if (account->standing == SERVER) {
        if (account->most_message_frames > MESSAGE_FRAMES_MAX)
            cut_off(account, "a message had too many frames");
        return;
    }
    if (account->standing == STRANGER) {
        account->frames += frames;
        account->bytes += bytes;
        if (account->frames > STRANGER_FRAMES_MAX || account->bytes > STRANGER_BYTES_MAX)
            cut_off(account, too_much_from_stranger);
        return;
    }
    account->held_bytes += bytes + frames * FRAME_COST_BYTES;
    intake.held_bytes += bytes + frames * FRAME_COST_BYTES;
    while (intake.held_bytes > HELD_BYTES_MAX)
        cut_off(greediest(), "its unfinished or unread messages took too much memory");
}

bool intake_received(int fd, struct span bytes)
{
    LOCK_UNTIL_RETURN();
    struct account *account = account_at(fd);
    if (!account)
        return true;
    if (account->standing == CUT_OFF)
        return false;
    size_t frames = 0;
    if (count_frames(account, bytes, &frames))
        charge(account, frames, bytes.size);
    else
        cut_off(account, "it does not speak ZMTP 3, the protocol of ZeroMQ");
    return account->standing != CUT_OFF;
}

void intake_closing(int fd)
{
    LOCK_UNTIL_RETURN();
    struct account *account = account_at(fd);
    if (!account)
        return;
    set_standing(account, CUT_OFF);
    intake.dialled -= account->is_dialled;
    g_hash_table_remove(intake.by_fd, &fd);
    if (!g_hash_table_size(intake.by_fd))
        g_clear_pointer(&intake.by_fd, g_hash_table_destroy);
}

/* ---- The proof ---- */

/* The socket is an abstract Unix one, which needs no port, no loopback interface and no folder.
 * ZeroMQ reads it as it reads TCP; intake_trust() sees to it that TCP is watched too. */
static const char *send_too_many_frames(void *router, void *dealer)
{
    g_autofree char *unique = g_uuid_string_random();
    g_autofree char *endpoint = g_strconcat("ipc://@rfs-", unique, NULL);
    if (!router || !dealer || zmq_setsockopt(dealer, ZMQ_LINGER, &(int){0}, sizeof(int)) != 0 ||
        zmq_setsockopt(dealer, ZMQ_RECONNECT_IVL, &(int){-1}, sizeof(int)) != 0 ||
        zmq_bind(router, endpoint) != 0 || zmq_connect(dealer, endpoint) != 0)
        return zmq_strerror(errno);
    for (int left = STRANGER_FRAMES_MAX; left >= 0; left--)
        zmq_send(dealer, "", 0, ZMQ_DONTWAIT | (left ? ZMQ_SNDMORE : 0));

    for (int waited_ms = 0; waited_ms < PROOF_TIMEOUT_MS; waited_ms++) {
        if (zmq_poll(&(zmq_pollitem_t){router, .events = ZMQ_POLLIN}, 1, 1) > 0)
            return "it takes messages in without calling accept4() and recv()";
        const char *complaint = intake_take_complaint();
        if (complaint)
            return complaint == too_much_from_stranger ? NULL : complaint;
    }
    return "it does not connect to itself";
}

const char *intake_prove(void)
{
    void *zmq = zmq_ctx_new();
    if (!zmq)
        return zmq_strerror(errno);
    intake.proving = true; /* ZeroMQ's thread starts with the first socket */
    void *router = zmq_socket(zmq, ZMQ_ROUTER), *dealer = zmq_socket(zmq, ZMQ_DEALER);
    const char *fault = send_too_many_frames(router, dealer);
    zmq_close(dealer);
    zmq_close(router);
    while (zmq_ctx_term(zmq) != 0 && errno == EINTR)
        ;

    LOCK_UNTIL_RETURN();
    intake.proving = false;
    if (!fault && intake.by_fd)
        fault = "it ends connections without calling close()";
    intake.proven = !fault;
    return fault;
}
