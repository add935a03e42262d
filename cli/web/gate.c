#include "cli/web/gate.h"

#include <fcntl.h>
#include <netdb.h>
#include <sodium.h>
#include <sys/stat.h>

#include "client/io/descriptor.h"

#define MADE_TOKEN_BYTES 16
#define TOKEN_LENGTH_MAX 256
#define TOKEN_LETTERS G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-._~+/="
#define BEARER "Bearer "

/* ---- The token ---- */

static int read_token(const char *path, char **out)
{
    char text[TOKEN_LENGTH_MAX + sizeof "\r\n" + 1] = "";
    struct stat status;
    g_auto(descriptor) file = open(path, O_RDONLY | O_CLOEXEC);
    int error =
        file < 0 || fstat(file, &status) != 0 || read(file, text, sizeof text - 1) < 0 ? errno : 0;
    if (error)
        return cli_fail("cannot read the token file %s: %s", path, g_strerror(error));
    if (status.st_mode & (S_IROTH | S_IWOTH))
        return cli_fail("the token file %s is open to other users; run chmod o= on it", path);
    *out = g_strdup(g_strstrip(text));
    return EXIT_SUCCESS;
}

static int take_token(struct gate *gate, const struct gate_options *options)
{
    if (options->token_file && read_token(options->token_file, &gate->token) != EXIT_SUCCESS)
        return EXIT_FAILURE;
    if (options->token)
        gate->token = g_strdup(options->token);
    size_t length = gate->token ? strlen(gate->token) : 0;
    if (gate->token &&
        (!length || length > TOKEN_LENGTH_MAX || strspn(gate->token, TOKEN_LETTERS) != length))
        return cli_fail("a token is 1 to %d letters, digits and -._~+/=", TOKEN_LENGTH_MAX);
    return EXIT_SUCCESS;
}

static void make_token(struct gate *gate)
{
    uint8_t bytes[MADE_TOKEN_BYTES];
    randombytes_buf(bytes, sizeof bytes);
    gate->token =
        sodium_bin2hex(g_malloc(2 * sizeof bytes + 1), 2 * sizeof bytes + 1, bytes, sizeof bytes);
    gate->made_token = true;
}

/* ---- Listening ---- */

static int listen_at(const struct addrinfo *address)
{
    int listener = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener < 0)
        return -errno;
    if (setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
        bind(listener, address->ai_addr, address->ai_addrlen) == 0 &&
        listen(listener, SOMAXCONN) == 0)
        return listener;
    int error = errno;
    close(listener);
    return -error;
}

/* "127.0.0.1:7080" or "[::1]:7080". */
static char *bound_address(int listener)
{
    struct sockaddr_storage address = {0};
    socklen_t size = sizeof address;
    char host[NI_MAXHOST] = "", port[NI_MAXSERV] = "";
    if (getsockname(listener, (struct sockaddr *)&address, &size) == 0)
        (void)getnameinfo((struct sockaddr *)&address, size, host, sizeof host, port, sizeof port,
                          NI_NUMERICHOST | NI_NUMERICSERV);
    return address.ss_family == AF_INET6 ? g_strdup_printf("[%s]:%s", host, port)
                                         : g_strdup_printf("%s:%s", host, port);
}

static int start_listening(struct gate *gate, const char *host, int port)
{
    g_autofree char *service = g_strdup_printf("%d", port);
    struct addrinfo *found, hints = {.ai_socktype = SOCK_STREAM};
    int error = getaddrinfo(host, service, &hints, &found);
    if (error)
        return cli_fail("cannot listen on %s: %s", host, gai_strerror(error));
    for (const struct addrinfo *each = found; each && gate->listener < 0; each = each->ai_next)
        gate->listener = listen_at(each);
    freeaddrinfo(found);
    if (gate->listener < 0)
        return cli_fail("cannot listen on %s, port %d: %s", host, port,
                        g_strerror(-gate->listener));

    g_autofree char *address = bound_address(gate->listener);
    gate->origin = g_strconcat("http://", address, NULL);
    if (!gate->token && conf_host_kind(address) != HOST_LOOPBACK)
        make_token(gate);
    return EXIT_SUCCESS;
}

static int gate_open(struct gate *gate, const struct command *command,
                     const struct gate_options *options, int default_port)
{
    int port = options->port == -1 ? default_port : options->port;
    g_autofree char *host = address_split(options->listen ?: "", &port);
    if (!host || port < 0 || port > UINT16_MAX)
        return cli_misuse(command, "a port is a number from 0 to %d", UINT16_MAX);
    if (options->token && options->token_file)
        return cli_misuse(command, "give --token or --token-file, and not both");
    if (sodium_init() < 0)
        return cli_fail("libsodium cannot start");
    return take_token(gate, options) ?: start_listening(gate, host, port);
}

int gate_run(const struct command *command, const struct gate_options *options, int default_port,
             const char *conf, cli_task *task)
{
    struct gate gate = {.listener = -1};
    int status = gate_open(&gate, command, options, default_port) ?: cli_run(conf, task, &gate);
    descriptor_close(gate.listener);
    g_free(gate.origin);
    g_free(gate.token);
    return status;
}

/* ---- Letting in ---- */

static bool is_token(const struct gate *gate, const char *text)
{
    size_t length = strlen(gate->token);
    return text && strlen(text) == length && sodium_memcmp(text, gate->token, length) == 0;
}

const char *gate_objection(const struct gate *gate, const struct visitor *visitor)
{
    if (gate->token) {
        const char *header = visitor->authorization;
        bool is_bearer = header && g_ascii_strncasecmp(header, BEARER, strlen(BEARER)) == 0;
        if (is_token(gate, visitor->token) ||
            (is_bearer && is_token(gate, header + strlen(BEARER))))
            return NULL;
        return "This needs the token: add ?token=TOKEN to the address, or send it as a bearer "
               "token.";
    }
    if (visitor->host && !address_is_loopback(visitor->host))
        return "With no token, this answers only to localhost, 127.0.0.1 and [::1].";
    uid_t user;
    if (socket_user(visitor->connection, &user) != 0)
        return "The kernel does not say which user is asking. Start this with --token-file.";
    if (user != 0 && user != geteuid())
        return "Only root and the user who started this may look. For others, start it with "
               "--token-file.";
    return NULL;
}
